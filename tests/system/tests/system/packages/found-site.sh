#!/usr/bin/env bash
# Follows docs/operators/site-setup.md on one host, as root, with the packages installed.
set -euo pipefail

for user in kim sam ada iris; do
    useradd --create-home --shell /bin/bash "$user"
    echo "the passphrase of $user" >"/home/$user/passphrase"
    echo 'export STRONGROOM_PASSPHRASE_FILE=~/passphrase' >>"/home/$user/.profile"
done
as() { runuser --login "$1" --command "set -e; $2"; }
signing='--key site.key --certificate site.cert --yes'
install -d -m 1777 /srv/post

as kim 'strongroom-ceremony issuer init issuer.key; strongroom-ceremony site init site.key'
issuer=$(cat /home/kim/issuer.key.pub)
as kim "strongroom-ceremony issuer certify-site --name 'Example Institute' --site-key $(cat /home/kim/site.key.pub) \
    --holder kim --key issuer.key --out site.cert --yes"

if systemctl start strongroomd; then echo 'it started before its set-up' >&2 && exit 1; fi
printf '%s\n' "$issuer" '' '' '' '' | sudo -u strongroom-audit strongroom-auditd setup
printf '%s\n' "$issuer" '' '' '' '' '' | sudo -u strongroom strongroomd setup
cp /var/lib/strongroom/public.json /srv/post/main.json
cp /var/lib/strongroom-audit/public.json /srv/post/audit.json
as kim "strongroom-ceremony site certify-service main /srv/post/main.json $signing --out main.cert
    strongroom-ceremony site certify-service audit /srv/post/audit.json $signing --out audit.cert
    strongroom-ceremony site bundle --issuer $issuer --certificate site.cert --main main.cert --audit audit.cert \
        --out /srv/post/site.json
    strongroom-ceremony site invitation --site /srv/post/site.json --issuer $issuer --out invitation.json"
echo /srv/post/site.json | sudo -u strongroom-audit strongroom-auditd setup
echo /srv/post/site.json | sudo -u strongroom strongroomd setup
systemctl enable --now strongroom-auditd strongroomd
install -m 644 /home/kim/invitation.json /etc/strongroom/

as sam 'strongroom register sam; cp ~/.config/strongroom/public.json /srv/post/sam.json'
as kim "strongroom-ceremony site order first-super-admin sam /srv/post/sam.json $signing --out /srv/post/first.order"
as ada 'strongroom register ada'
as sam 'strongroom-admin order execute /srv/post/first.order
    strongroom-admin team create lab
    strongroom-admin user activate ada --team lab'
sudo -u strongroom-audit strongroom-auditd invite /var/lib/strongroom-audit iris --admin --out /srv/post/invitation
