# Linux writes an array of every layout, and c/linux.c holds the adapter to the result.
disks="/dev/vda /dev/vdb /dev/vdc /dev/vdd /dev/vde"
common="left-asymmetric right-asymmetric left-symmetric right-symmetric parity-first parity-last"

judge() {
    option=
    [ "$1" -lt 5 ] || option=--layout=$2
    # Version 1.0 leaves the data at the start of each member.
    mdadm --create /dev/md0 --quiet --run --assume-clean --metadata=1.0 \
        --level="$1" $option --chunk=8 --raid-devices=5 $disks
    dd if=/dev/urandom of=/tmp/data bs=40k count=5 iflag=fullblock status=none
    dd if=/tmp/data of=/dev/md0 bs=200k oflag=direct status=none
    mdadm --quiet --stop /dev/md0
    /in/linux "$1" "$2" 8192 /tmp/data $disks
}

judge 0 none
judge 4 none
for layout in $common; do judge 5 "$layout"; done
for layout in $common ddf-zero-restart ddf-N-restart ddf-N-continue left-asymmetric-6 \
    right-asymmetric-6 left-symmetric-6 right-symmetric-6 parity-first-6; do
    judge 6 "$layout"
done
