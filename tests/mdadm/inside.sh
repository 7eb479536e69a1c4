# Builds a machine for one of mdadm's tests in the namespaces that `run` has made, and runs it.
set -eu
# As process 1 of a new namespace it cannot be the machine's own shell, whose mounts must stay.
[[ $$ == 1 ]] || { echo 'start this through tests/mdadm/run' >&2; exit 2; }
name=${1%+1M} stage=$(dirname "$0")
export PATH=$PATH:/usr/sbin:/sbin

cd "$stage"
mount -t tmpfs none /run
mkdir /run/{work,dev,proc,kernel}
cp -r $(ls | grep -vx "logs\|results") /run/work
cd /run/work
for node in null zero urandom fuse; do
    touch /run/dev/$node
    mount --bind /dev/$node /run/dev/$node
done
mount -t proc proc /run/proc
mount --rbind /run/dev /dev
for folder in /tmp /var/tmp /sys /proc; do mount -n -t tmpfs none $folder; done
ln -s /run/proc/{self,mounts} /run/kernel/mdstat /proc
ln -s /proc/self/fd /dev/fd
mkdir -p /proc/sys/dev /sys/class
ln -s /run/kernel/raid /proc/sys/dev/raid
ln -s /run/kernel/block /sys/block
ln -s /run/kernel/block /sys/class/block
for array in md0 md1 md2; do ln -s /run/kernel/dev/$array /dev/$array; done

export RAIDKIT_RUN_DIR=/run/raidkit RAIDKIT_CONFIG=/run/absent.conf
/usr/bin/python3 kernel.py ./raidkit /run/kernel &
until [[ -e /proc/mdstat ]]; do kill -0 $! && sleep 0.05; done
cat >mdadm <<'END'
#!/bin/sh
read -r RAIDKIT_SPEED_LIMIT_MAX </proc/sys/dev/raid/speed_limit_max
export RAIDKIT_SPEED_LIMIT_MAX
exec /run/work/raidkit "$@"
END
chmod +x mdadm

# mdadm's own variables and functions, without its last lines, which would run everything.
set +eu
. <(sed '/^parse_args /,$d' test)
. tests/func.sh
dir=$PWD MULTIPATH=yes
[[ $1 != *+1M ]] || size=$((size + 1024))

for number in {0..13}; do
    kib=$((number > 7 ? ddfsize : size)) device=/dev/loop$number
    # The last two small ones are paths to the same storage.
    if ((number == 7)); then ln /dev/loop6 $device; else truncate -s ${kib}K $device; fi
    echo "7 $number $kib loop$number" >>/proc/partitions
    devlist+=" $device"
    declare "dev$number=$device" "file$number=$device" "devlist$number=$devlist"
done
path0=$dev6 path1=$dev7

# What the tests need of block devices, udev and the kernel's log.
function [ { if [[ $1 == -b ]]; then test -f "$2"; else builtin [ "$@"; fi; }
function /sbin/blockdev {
    if [[ $1 == --getsize ]]; then echo $(($(stat -Lc %s "$2") / 512)); else command sync "${@:2}"; fi
}
sync() { :; }
blockdev() { /sbin/blockdev "$@"; }
dd() {
    if [[ $* =~ of=(/dev/loop[0-9]+) ]]; then
        prlimit --fsize="$(stat -c %s "${BASH_REMATCH[1]}")" dd conv=notrunc "$@"
    else
        command dd "$@"
    fi
}
# They pack /etc for some bytes to write.
tar() { head -c 1M raidkit; }
lsmod() { echo md_mod; }
strace() { "${@:3}"; }
udevadm() { :; }
save_log() { cat /proc/mdstat /run/raidkit/.control/*.log; }

# In a condition, as mdadm's own runner has it. There bash ignores -e, and the tests count on that.
if (set -ex; . "tests/$name"); then exit 0; fi
cat $targetdir/stderr
exit 1
