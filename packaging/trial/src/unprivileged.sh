#!/bin/sh
# Usage, as root and in a new mount namespace: unprivileged.sh UID TRIAL PROGRAMS PROGRAM ARGUMENT...
#
# Runs one of PROGRAMS as UID, under a root that has only the system and the VM host's parts of TRIAL. The folders above
# those may then stay closed to other users, and the namespace keeps no vault from being unmounted.
set -eu
uid=$1 trial=$2 programs=$3 program=$4
shift 4
umask 022
PATH=/usr/sbin:/usr/bin:/sbin:/bin

root=$trial/run/host-root
mkdir -p "$root"
mount -t tmpfs -o mode=755,size=1m,nosuid root "$root"
cd "$root"
mkdir dev programs
mkdir -m 1777 tmp
for name in bin etc lib lib64 proc sbin sys usr; do
    if [ -L "/$name" ]; then
        cp -P "/$name" .
    elif [ -d "/$name" ]; then
        mkdir "$name"
        mount --rbind "/$name" "$name"
    fi
done
for device in full fuse null random tty urandom zero; do
    touch "dev/$device"
    mount --bind "/dev/$device" "dev/$device"
done
# The machine's own node keeps its mode.
if [ "$(stat -c %a /dev/fuse)" != 666 ]; then
    umount dev/fuse
    rm dev/fuse
    mknod -m 666 dev/fuse c 10 229
fi
mount --bind -o ro "$programs" programs
for part in mirror run vmhost; do
    mkdir -p ".$trial/$part"
    mount --bind "$trial/$part" ".$trial/$part"
done

pivot_root . .
umount --lazy .
cd /
exec setpriv --reuid "$uid" --regid "$uid" --clear-groups --no-new-privs --reset-env "/programs/$program" "$@"
