# Runs after a prelude that defines $dev, mdadm, mdstat and put.
set +e
a=$dev/vda b=$dev/vdb c=$dev/vdc d=$dev/vdd e=$dev/vde f=$dev/vdf

run() { echo "\$ $*"; mdadm "$@" < /dev/null 2> /dev/null; echo "exit $?"; }
show() { run --detail /dev/md0 --homehost=nas; echo '$ mdstat'; mdstat; }
create() { run --create /dev/md0 --run --assume-clean --uuid=01234567:89abcdef:01234567:89abcdef "$@"; }
erase() { mdadm --zero-superblock $a $b $c $d $e $f 2> /dev/null; }
stop() { run --stop /dev/md0; erase; }
# A sync starts, and gets no further than its first step.
slow() { put sync_speed_min 1; put sync_speed_max 1; }

create --homehost=nas -l6 -n4 -x1 -c64 --bitmap=internal $a $b $c $d $e
show
run --detail --brief /dev/md0
run --detail --scan --verbose
echo '$ export'; mdadm --detail --export /dev/md0 | sort
run --detail --test --brief /dev/md0
slow
run /dev/md0 --fail $b
sleep 1
show
run --detail --test --brief /dev/md0
run /dev/md0 --fail $f
run /dev/md0 --add $f --replace $a --with $f
show
run --stop /dev/md0
run --assemble /dev/md0 $a $c
# We keep an inactive array, as the manual says; mdadm in this machine leaves none.
mdadm --stop /dev/md0 2> /dev/null
erase

create --homehost=nas -l10 -n4 $a $b $c missing
show
run --readonly /dev/md0
show
stop
create --homehost=nas -l10 -pf2 -n2 -e1.0 $a $b; show; stop
create --homehost=nas -l0 -n2 -e1.1 $a $b; show; stop
create --homehost=nas -l1 -n2 $a --write-mostly $b; show; stop
create -l1 -n2 -e0.90 $a $b; show; run --detail --brief /dev/md0; stop
create --homehost=nas -l4 -n3 $a $b $c --write-journal $d; show; stop
create --homehost=nas -l5 -n3 -x1 $a $b $c $d
slow
run --grow /dev/md0 -n4 -c256
sleep 1
show
stop
run --build /dev/md0 -l0 -n2 $a $b; show; stop

run --detail /dev/md9
run --detail --test /dev/md9
run --stop /dev/md9
run --detail
run --detail --scan
run --bogus
run --assemble --create
run --create /dev/md0 -l1 -n1 $a
run --create /dev/md0 -l1 -n2 $a
run --assemble --scan --config=none
run --examine $a
run --zero-superblock $a
echo done
