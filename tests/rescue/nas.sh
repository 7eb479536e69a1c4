# Makes nas/disk1.img to disk4.img as a NAS with disks of two sizes lays them out: a mirror for its
# system, and two RAID5s under one volume group. `filesystem` is what vg1/volume_1 holds.
mkdir nas
mke2fs -q -t ext4 -d tree filesystem 24M
for disk in nas/disk1.img nas/disk2.img failing nas/disk4.img; do
    parts='start=2048, size=4096\nstart=6144, size=14336\n'
    if [ $disk = nas/disk1.img ]; then
        truncate -s 11M $disk
    else
        truncate -s 24M $disk
        parts="${parts}start=20480, size=24576\n"
    fi
    printf "label: gpt\n$parts" | sfdisk -q $disk
done

linux-md - nas/disk1.img nas/disk2.img failing nas/disk4.img filesystem data <<'GUEST'
create() { mdadm -C "$@" -R --assume-clean --homehost=nas; }
create /dev/md0 -e0.90 -l1 -n4 /dev/vd[abcd]1
create /dev/md2 -l5 -n4 -c64 --data-offset=1M /dev/vd[abcd]2
create /dev/md3 -l5 -n3 -c64 --data-offset=1M /dev/vd[bcd]3
dd if=/dev/vdf of=/dev/md0 bs=1M count=1 conv=fsync
lvm pvcreate /dev/md2 /dev/md3
lvm vgcreate -s 1M vg1 /dev/md2 /dev/md3
lvm lvcreate -Zn -n striped -L4M -i2 -I16 vg1
lvm lvcreate -Zn -n volume_1 -L24M vg1
for name in secret store pool_tdata pool_tmeta; do
    lvm lvcreate -Zn -n "x$(echo $name | tr -d _)" -L1M vg1
done
dd if=/dev/vde of=/dev/mapper/vg1-volume_1 bs=1M conv=fsync
dd if=/dev/vdf of=/dev/mapper/vg1-striped bs=1M conv=fsync
printf 'LUKS\272\276' | dd of=/dev/mapper/vg1-xsecret conv=fsync
lvm vgchange -an

# This kernel cannot run a snapshot or a thin pool, so LVM is given them as a backup to restore.
lvm vgcfgbackup -f /tmp/backup vg1
volume() {
    echo "$1 { id = \"aaaaaa-aaaa-aaaa-aaaa-aaaa-aaaa-aaaaa$2\" status = [\"READ\", \"WRITE\", \"VISIBLE\"]"
    echo "flags = [] segment_count = 1 segment1 { start_extent = 0 extent_count = $3 $4 } }"
}
{
    volume snapshot0 1 4 'type = "snapshot" chunk_size = 8 origin = "striped" cow_store = "snap"'
    volume pool 2 1 'type = "thin-pool" metadata = "pool_tmeta" pool = "pool_tdata" transaction_id = 1 chunk_size = 128'
    volume thin 3 8 'type = "thin" thin_pool = "pool" transaction_id = 0 device_id = 1'
} >/tmp/more
sed -e 's/xstore {/snap {/; s/xpoolt/pool_t/; s/xsecret/secret/' \
    -e '/\(snap\|pool_t.*\) {/,/status/s/, "VISIBLE"//' -e '/logical_volumes {/r /tmp/more' /tmp/backup >/tmp/edited
lvm vgcfgrestore --force -f /tmp/edited vg1
GUEST

ddrescue -q --test-mode=surface failing nas/disk3.img nas/disk3.img.map
dd if=/dev/zero of=nas/disk4.img bs=512 seek=1 count=1 conv=notrunc status=none
