# What the cases do in the guest. Each has one array, $md, whose attributes are in $sys.
# A process is dear under emulation, so these use the shell's built-ins where they can.
set +e
echo 1000000 >/proc/sys/dev/raid/speed_limit_min

# as NUMBER FUNCTION: runs one step of a case, and marks where its output starts and how it ended.
as() {
    md=/dev/md$1 sys=/sys/block/md$1/md backup=/tmp/backup$1
    echo "@case $1"
    (set -e; "$2") 2>&1
    result=$?
    if [ $result != 0 ]; then
        cat /proc/mdstat
        dmesg | tail -n 15
        echo "@failed with status $result"
    fi
    read -r now _ </proc/uptime
    echo "uptime=$now"
}

# The partitions share their disks, for which md would otherwise run one sync at a time.
create() {
    mdadm --create $md --run --force --quiet "$@"
    [ ! -e $sys/sync_force_parallel ] || set_attribute sync_force_parallel 1
}

assemble() { mdadm --assemble $md "$@"; }
# assemble_in_kernel VERSION NAME
assemble_in_kernel() {
    echo "${md##*/}" >/sys/module/md_mod/parameters/new_array
    set_attribute metadata_version "$1"
    set_attribute new_dev "$(cat "/sys/class/block/$2/dev")"
    set_attribute array_state active
}

stop() { set_attribute array_state clear; }

# Reports to the host: say KEY VALUE, or show ATTRIBUTE...
say() { echo "$1=$2"; }
show() { for name; do read -r value <"$sys/$name" || true; say "$name" "$value"; done; }

# is ATTRIBUTE PATTERN
is() {
    read -r value <"$sys/$1"
    case $value in $2) ;; *) return 1 ;; esac
}

await() {
    tries=400
    until "$@"; do
        [ $((tries -= 1)) -gt 0 ] || { echo "gave up waiting for: $*"; return 1; }
        usleep 50000
    done
}

# md is busy for a moment after most changes.
try_to_set() { echo "$2" 2>/dev/null >"$sys/$1"; }
set_attribute() { await try_to_set "$@"; }

is_idle() { is sync_action idle && is reshape_position none; }
settle() { await is_idle; }

# has_synced SECTORS
has_synced() {
    read -r sectors _ <$sys/sync_completed
    [ "$sectors" -ge "$1" ] 2>/dev/null
}

array_bytes() { read -r sectors <"${sys%/md}/size"; bytes=$((sectors * 512)); }

# fill: writes the start of the pattern over the whole array.
fill() {
    array_bytes
    dd if=/in/pattern of=$md bs=$bytes count=1 oflag=direct status=none
}

# patch OFFSET: writes one page, durably.
patch() {
    dd if=/in/patch of=$md bs=4096 seek=$(($1 / 4096)) oflag=direct conv=fsync status=none
}

# copy FROM TO: for files that md reads or writes behind the page cache's back, too.
copy() { dd if="$1" of="$2" bs=4M iflag=direct conv=notrunc,fsync status=none; }

scrub() {
    set_attribute sync_max max
    set_attribute sync_min 0
    set_attribute sync_action check
    settle
    show last_sync_action mismatch_cnt
}

# describe: what the array is, once it is at rest.
describe() {
    array_bytes
    say bytes $bytes
    show level raid_disks chunk_size layout component_size metadata_version consistency_policy
    [ ! -e $sys/degraded ] || show degraded
}

# add DEVICE
add() { mdadm $md --add --quiet "$1"; }

# pause_at SECTORS: lets the sync come this far on each member.
pause_at() { set_attribute sync_max "$1"; }

# Keeps the superblocks dirty after a write.
stay_dirty() { set_attribute safe_mode_delay 0; }

# mount_scratch DEVICE: a file system for bitmap files, at $scratch.
mount_scratch() {
    scratch=/mnt/${md##*/}
    mke2fs -b 4096 "$1" >/dev/null
    mkdir $scratch
    mount -t ext4 "$1" $scratch
}

# say_traffic KEY NAME...: the read requests and sectors, and the write requests and sectors,
# of these partitions so far.
say_traffic() {
    key=$1 reads=0 sectors_read=0 writes=0 sectors_written=0
    shift
    for name; do
        read -r a _ b _ c _ d _ <"/sys/class/block/${name##*/}/stat"
        : $((reads += a)) $((sectors_read += b)) $((writes += c)) $((sectors_written += d))
    done
    say "$key" "$reads $sectors_read $writes $sectors_written"
}

# mdadm leaves a process behind to steer a reshape that needs a backup. If the reshape is over
# before that has looked, it waits for ever, and may have writes suspended.
dismiss_monitor() {
    monitors=$(pidof mdadm) || return 0
    kill -9 $monitors 2>/dev/null || true
    await has_no_monitor
    set_attribute suspend_hi 0
    set_attribute suspend_lo 0
}
has_no_monitor() { ! pidof mdadm >/dev/null; }

# resume_with_backup DEVICE MEMBER...
# mdadm 4.2 dies of a closed descriptor once it has left that process behind.
resume_with_backup() {
    copy "$1" $backup
    shift
    assemble --backup-file=$backup "$@" || [ $? = 139 ]
}

# reshape_until SECTORS OPTION...: a reshape that then stays under way.
reshape_until() {
    pause_at "$1"
    # mdadm would lift the limit.
    : >/tmp/ignored
    mount --bind /tmp/ignored $sys/sync_max
    limit=$1
    shift
    mdadm --grow $md "$@"
    # A RAID10 records its position only when it must, and not where it pauses.
    if is level raid10; then await has_left_start; else await has_synced "$limit"; fi
}

has_left_start() { ! is reshape_position 0 && ! is reshape_position "$(cat $sys/../size)"; }

# Whether one of the backup file's two sections has the stripe that comes next.
has_backed_up() {
    read -r position <$sys/reshape_position
    set -- $(od -An -v -td8 -j48 -N48 $backup)
    [ $(($1 <= position && position < $1 + $2 || $5 <= position && position < $5 + $6)) = 1 ]
}

# save_backup DEVICE
save_backup() {
    kill -9 $(pidof mdadm) 2>/dev/null || true
    [ ! -e $backup ] || dd if=$backup of="$1" bs=1M conv=fsync status=none
}
