# Makes the sets of `arrays_that_linux_left_in_trouble_are_copied`, each full of `data`.
for disk in p0 p1 p2; do
    truncate -s 25M $disk
    printf 'label: dos\n,4M\n,4M\n,3M\n,,E\n,3M\n,3M\n,\n' | sfdisk -q $disk
done
truncate -s 5M r0 r1 r2 r3 spare b1 b2 b3 g0 g1 g2

linux-md - data old p0 p1 p2 r0 r1 r2 r3 spare b1 b2 b3 g0 g1 g2 <<'GUEST'
create() { mdadm -C "$@" -R --assume-clean; }
fill() { dd if=/dev/vda of=$1 bs=1M count=$2 conv=fsync; }
small='-c64 --data-offset=1M'

create /dev/md1 -e0.90 -l5 -n3 -c64 -z2M /dev/vd[cde]7
fill /dev/md1 4

create /dev/md2 -e1.0 -l1 -n2 -z3M /dev/vd[cd]1
create /dev/md3 -e1.0 -l1 -n2 -z3M /dev/vd[de]2
create /dev/md4 --name=raid10 -l0 -n2 $small /dev/md2 /dev/md3
mdadm /dev/md2 -f /dev/vdc1
fill /dev/md4 4

create /dev/md5 -l5 -n3 $small /dev/vd[cde]3
create /dev/md6 -l5 -n3 $small /dev/vd[cde]5
create /dev/md7 --name=raid50 -l0 -n2 $small /dev/md5 /dev/md6
fill /dev/md7 6
mdadm -S /dev/md7 /dev/md4

create /dev/md8 -l5 -n4 $small /dev/vd[fghi]
dd if=/dev/vdb of=/dev/md8 bs=1M conv=fsync
mdadm /dev/md8 -f /dev/vdf
fill /dev/md8 12
echo 6144 >/sys/block/md8/md/sync_max
mdadm /dev/md8 -a /dev/vdj
until grep -q '^6144 ' /sys/block/md8/md/sync_completed; do sleep 0.1; done
mdadm /dev/md8 -f /dev/vdg || grep 'vdg.1.(F)' /proc/mdstat

create /dev/md9 -l5 -n4 $small missing /dev/vd[klm]
fill /dev/md9 12
echo 2048 64 >/sys/block/md9/md/dev-vdk/bad_blocks
# The list is stored only with the next superblock update, which a write brings about.
dd if=/dev/vda of=/dev/md9 bs=1M skip=11 seek=11 count=1 conv=fsync
sleep 1
mdadm -S --scan
mdadm --examine-badblocks /dev/vdk | grep '2048 for 64'
mdadm -E /dev/vdj | grep 'Recovery Offset : 6144'

create /dev/md0 -l0 -n2 $small /dev/vd[no]
fill /dev/md0 8
echo 300 | tee /proc/sys/dev/raid/speed_limit_min /proc/sys/dev/raid/speed_limit_max
mdadm -G /dev/md0 -n3 -a /dev/vdp
until [ "$(cat /sys/block/md0/md/reshape_position)" -ge 2048 ]; do sleep 0.1; done
sleep 1
power-cut
GUEST
linux-md --mdadm --examine g2 | grep -q 'Reshape pos'
