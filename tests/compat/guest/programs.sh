# Debian's raid6check and mdadm, linked against the adapter, at work on the kernel's arrays.
PATH=/in:$PATH
disks="/dev/vda /dev/vdb /dev/vdc /dev/vdd /dev/vde"
md=/sys/block/md0/md
dd if=/dev/urandom of=/tmp/data bs=1M count=6 iflag=fullblock status=none

# Version 0.90 has no data offset to move, so a reshape must go through the backup file.
create() {
    mdadm --create /dev/md0 --quiet --run --assume-clean --metadata=0.90 --level=6 \
        --layout="$1" --chunk=16 --size=2M --raid-devices=5 $disks
    dd if=/tmp/data of=/dev/md0 bs=1536k oflag=direct status=none
}

stop() { mdadm --quiet --stop /dev/md0; }

# Starts the array anew, so that no cache can answer for the members.
check_data() {
    stop
    mdadm --assemble /dev/md0 --quiet --run "$@"
    [ "$(dd if=/dev/md0 bs=1536k iflag=direct status=none | md5sum)" = "$data_sum" ]
}
data_sum=$(md5sum </tmp/data)

first_stripes() {
    for disk in $disks; do dd if="$disk" bs=16k count=16 iflag=direct status=none; done | md5sum
}

# damage STRIPE MEMBER
damage() {
    dd if=/dev/urandom of="/dev/vd$(echo "$2" | tr 0-4 a-e)" bs=16k seek="$1" count=1 \
        iflag=fullblock oflag=direct status=none
}

repair() {
    create "$1"
    good=$(first_stripes)

    # One member for five stripes is P, Q and each data block once.
    for stripe in 0 1 2 3 4; do damage $stripe 1; done
    [ "$(first_stripes)" != "$good" ]
    raid6check /dev/md0 0 16 autorepair >/tmp/report
    [ "$(grep -c 'Error detected.*: 1 --> /dev/vdb' /tmp/report)" = 20 ]
    [ "$(first_stripes)" = "$good" ]

    # Two members that the user names: data with data, with P and with Q.
    for stripe in 5 6 7 8 9; do
        damage $stripe 0
        damage $stripe 2
        raid6check /dev/md0 repair $stripe 0 2
    done >/tmp/report
    grep -q 'Repairing D and D' /tmp/report
    grep -q 'Repairing D(.) and P' /tmp/report
    grep -q 'and Q' /tmp/report
    [ "$(first_stripes)" = "$good" ]

    check_data $disks
    stop
    echo "passed: raid6check repairs $1"
}

# until_true CONDITION: waits for up to a minute.
until_true() {
    for _ in $(seq 600); do
        if eval "$1"; then return; fi
        usleep 100000
    done
    echo "never true: $1" >&2
    cat /proc/mdstat >&2
    return 1
}

monitor_has_ended() { until_true '! pidof mdadm >/dev/null'; }

# finish_reshape MEMBER...
finish_reshape() {
    monitor_has_ended
    until_true '[ "$(cat $md/chunk_size)" = 65536 ]'
    check_data "$@"
    stop
}

# degrade LAYOUT MEMBER...
degrade() {
    create "$1"
    shift
    mdadm /dev/md0 --quiet --fail "$@" --remove "$@"
}

# MDADM_GROW_VERIFY makes mdadm compare each backup with what the kernel reads, or abort.
with_backup() {
    LD_PRELOAD=/in/pace.so MDADM_GROW_VERIFY=1 mdadm "$@" --backup-file=/tmp/backup
}

reshape() {
    degrade left-symmetric /dev/vdb
    with_backup --grow /dev/md0 --chunk=64
    finish_reshape /dev/vda /dev/vdc /dev/vdd /dev/vde
    echo "passed: mdadm reshapes a degraded array"
}

# The monitor dies, so what save_stripes worked out from parity is what restore_stripes writes.
interrupted_reshape() {
    survivors="/dev/vda /dev/vdc /dev/vde"
    degrade "$1" /dev/vdb /dev/vdd
    (export CRASH=1 && with_backup --grow /dev/md0 --chunk=64 --layout="$1")
    monitor_has_ended
    stop

    # With or without the adapter, mdadm 4.2 crashes here once it has started the new monitor.
    with_backup --assemble /dev/md0 --run $survivors >/tmp/report || [ $? = 139 ]
    finish_reshape $survivors
    grep -q 'restoring critical section' /tmp/report
    rm -f /tmp/backup
    echo "passed: mdadm resumes a reshape of $1 from its backup"
}

repair left-symmetric
repair ddf-N-continue
reshape
interrupted_reshape left-symmetric
interrupted_reshape left-symmetric-6
