#!/bin/bash
# Runs a command beside a throw-away Slurm of one node, on loopback. Needs root; installs Slurm on Debian.
set -euo pipefail

fail() { echo "with-slurm.sh: $*" >&2; exit 1; }
node=$(hostname --short)
[ "$(id -u)" = 0 ] || fail "slurmd must run as root."
[ "$(getent ahostsv4 "$node" | awk 'NR == 1 {print $1}')" = 127.0.0.1 ] ||
    fail "Slurm listens where the name $node points. Point it at 127.0.0.1 in /etc/hosts."
if ! command -v slurmd >/dev/null; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends munge slurm-client slurmctld slurmd
fi

home=$(mktemp --directory)
chmod 755 "$home"
export SLURM_CONF=$home/slurm.conf
daemons=() tries=0
stop() {
    timeout 5 scancel --me || true
    sleep 1
    kill "${daemons[@]}" 2>/dev/null || true
    wait
    rm -rf "$home"
}
trap stop EXIT

printf '%s\n' >"$SLURM_CONF" \
    "ClusterName=spdesweep" "SlurmUser=root" "SlurmctldHost=$node(127.0.0.1)" \
    "NodeName=$node NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000" \
    "PartitionName=test Nodes=$node Default=YES" \
    "CommunicationParameters=NoInAddrAny,NoCtldInAddrAny" "AuthInfo=socket=$home/socket" \
    "StateSaveLocation=$home/controller" "SlurmctldPidFile=$home/controller.pid" \
    "SlurmdSpoolDir=$home/node" "SlurmdPidFile=$home/node.pid" "SlurmdParameters=config_overrides" \
    "SelectType=select/cons_tres" "SelectTypeParameters=CR_CPU" "SchedulerParameters=batch_sched_delay=0" \
    "ProctrackType=proctrack/linuxproc" "TaskPlugin=task/none" "MailProg=/bin/true"
mkdir "$home/controller" "$home/node" "$home/bin"

# Snakemake calls srun without SLURM_CONF, and srun would then search DNS for a controller.
cat >"$home/bin/srun" <<END
#!/bin/sh
export SLURM_CONF="$SLURM_CONF"
exec "$(command -v srun)" "\$@"
END
chmod +x "$home/bin/srun"
export PATH=$home/bin:$PATH

mungekey --keyfile "$home/key"
munged --foreground --origin 127.0.0.1 --key-file "$home/key" --socket "$home/socket" \
    --pid-file "$home/munge.pid" --seed-file "$home/seed" >>"$home/log" 2>&1 &
daemons+=($!)
sleep 1
for daemon in slurmctld slurmd; do
    $daemon -D >>"$home/log" 2>&1 &
    daemons+=($!)
done
until [ "$(sinfo --noheader --format %T 2>/dev/null)" = idle ]; do
    ((++tries < 60)) || fail "the node did not come up: $(cat "$home/log")"
    sleep 0.5
done
"$@"
