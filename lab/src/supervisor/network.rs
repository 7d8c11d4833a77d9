//! Builds the hosts' network namespaces. They have no name and no mount: each lives as long as
//! the supervisor's file descriptor for it.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use nix::sched::{CloneFlags, setns, unshare};

use super::topology::Topology;

pub struct Network {
    namespaces: BTreeMap<String, File>,
    /// The supervisor's own namespace, which is empty.
    outside: File,
}

impl Network {
    pub fn build(topology: &Topology) -> Result<Self> {
        let mut network = Self {
            namespaces: BTreeMap::new(),
            outside: File::open("/proc/self/ns/net")?,
        };
        for (host, setup) in &topology.hosts {
            unshare(CloneFlags::CLONE_NEWNET).context("cannot make a network namespace")?;
            for (name, value) in &setup.sysctls {
                fs::write(format!("/proc/sys/net/{name}"), value)
                    .with_context(|| format!("cannot set {name} on {host}"))?;
            }
            let namespace = File::open("/proc/self/ns/net")?;
            network.namespaces.insert(host.clone(), namespace);
        }
        setns(&network.outside, CloneFlags::CLONE_NEWNET)?;

        finish(ip_batch(&network.cabling(topology)?)?).context("cannot lay the cables")?;
        let mut running = Vec::new();
        for (host, setup) in &topology.hosts {
            running.push((host, network.within(host, || ip_batch(&setup.commands))?));
        }
        for (host, ip) in running {
            finish(ip).with_context(|| format!("cannot set up the network of {host}"))?;
        }
        Ok(network)
    }

    /// Where other processes find the namespace of `host`.
    pub fn path(&self, host: &str) -> Result<PathBuf> {
        let descriptor = self.namespace(host)?.as_raw_fd();
        Ok(format!("/proc/{}/fd/{descriptor}", std::process::id()).into())
    }

    pub fn within<T>(&self, host: &str, action: impl FnOnce() -> Result<T>) -> Result<T> {
        setns(self.namespace(host)?, CloneFlags::CLONE_NEWNET)?;
        let outcome = action();
        setns(&self.outside, CloneFlags::CLONE_NEWNET)?;
        outcome
    }

    fn cabling(&self, topology: &Topology) -> Result<Vec<String>> {
        // The kernel may take a second to see the carrier of a veth whose ends have equal indices.
        let mut index = 100;
        let mut commands = Vec::new();
        for ports in &topology.cables {
            let mut ends = Vec::new();
            for port in ports {
                index += 1;
                let namespace = self.path(&port.host)?;
                ends.push(format!(
                    "name {} index {index} netns {}",
                    port.interface,
                    namespace.display()
                ));
            }
            commands.push(format!("link add {}", ends.join(" type veth peer ")));
        }
        Ok(commands)
    }

    fn namespace(&self, host: &str) -> Result<&File> {
        let namespace = self.namespaces.get(host);
        namespace.with_context(|| format!("there is no host {host}"))
    }
}

fn ip_batch(commands: &[String]) -> Result<Child> {
    let mut ip = Command::new("ip")
        .args(["-batch", "-"])
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .context("cannot run `ip`: install iproute2")?;
    let mut input = ip.stdin.take().context("`ip` has no input")?;
    input.write_all((commands.join("\n") + "\n").as_bytes())?;
    Ok(ip)
}

fn finish(ip: Child) -> Result<()> {
    let output = ip.wait_with_output()?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "ip: {}", complaint.trim());
    Ok(())
}
