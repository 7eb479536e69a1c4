# Runs under Linux. Makes arrays of every kind on the partitions of /dev/vda and on two large
# disks, and prints mdadm's reports on all their members.
md=/sys/block/md0/md last=4 members=

# take COUNT: unused partitions, in $taken.
take() {
    taken= end=$((last + $1))
    while [ $last -lt $end ]; do taken="$taken /dev/vda$((last += 1))"; done
    members="$members $taken"
}

# create COUNT OPTION...: a running array on that many partitions.
create() {
    take $1
    shift
    mdadm --create /dev/md0 --run --force "$@" $taken >&2
}

stop() { echo clear >$md/array_state; }
clean() { create "$@" -n$1 --assume-clean; stop; }
put() { echo $2 >$md/$1; }

for version in 0.90 1.0 1.1 1.2; do
    clean 2 -e$version -llinear
    [ $version = 0.90 ] || clean 2 -e$version -l0 -c64
    clean 2 -e$version -l4 -c128
    clean 3 -e$version -l5 -z10M
    clean 4 -e$version -l6 -pright-asymmetric
    clean 3 -e$version -l10
    clean 2 -e$version -lmultipath
    clean 1 -e$version -lfaulty

    # A degraded mirror, with dirty bits.
    take 1
    bitmaps="$bitmaps $taken"
    create 1 -e$version -l1 -n3 -binternal --bitmap-chunk=64 --write-behind=9 --assume-clean \
        missing $taken --write-mostly --failfast
    dd if=/dev/zero of=/dev/md0 bs=64k count=5 seek=3 conv=fsync
    stop
done

# mdadm 4.2 cannot create a RAID0 with 0.90 metadata, but Linux can convert one.
take 2
create 0 -e0.90 -l4 -n3 --assume-clean $taken missing
put level raid0
stop

clean 2 -l10 -pf2 --name='two words'
clean 3 -l10 -po3 -e0.90
clean 4 -l6 -pparity-first-6 --homehost=elsewhere
clean 3 -l5 -kppl
clean 3 -l5 -kppl -e1.0
create 0 -l1 -n2 -binternal --assume-clean /dev/vdb /dev/vdc
stop

take 1
create 3 -l5 -n3 --assume-clean --write-journal $taken
stop

create 2 -l1 -n2 --assume-clean
put dev-vda$last/bad_blocks '4100 8'
put dev-vda$last/bad_blocks '9000 1'
dd if=/dev/zero of=/dev/md0 count=1 conv=fsync
stop
bad_blocks="$bitmaps $taken"
# Another name, and so a wrong checksum.
printf X | dd of=/dev/vda$((last - 1)) bs=1 seek=4128 conv=fsync

# From here on, no sync comes to its end.
echo 1 >/proc/sys/dev/raid/speed_limit_min
echo 1 >/proc/sys/dev/raid/speed_limit_max
for version in 0.90 1.2; do
    create 3 -e$version -l1 -n2 -x1
    stop

    create 4 -e$version -l5 -n3 -x1 -c16 --assume-clean
    put chunk_size 32768
    put layout 3
    put raid_disks 4
    put sync_max 1024
    put sync_action reshape
    stop
done

create 4 -l6 -n4 -c64 --assume-clean
mdadm --grow /dev/md0 --chunk=32 >&2
stop

create 2 -l1 -n2 --assume-clean
put sync_max 1024
put dev-vda$last/state want_replacement
take 1
mdadm /dev/md0 --add $taken
until [ "$(cat $md/dev-vda$last/slot)" = 1 ]; do usleep 10000; done
stop

report() {
    echo '$' "$@"
    mdadm "$@" || echo failed
}
for form in '' --brief '--brief --verbose' --export; do
    report --examine $form $members /dev/vdb
done
report --examine-bitmap $bitmaps /dev/vdb
report --examine-badblocks $bad_blocks
