//! The `frmcs-gateway` program.

fn main() -> std::process::ExitCode {
    frmcs_gateway::main()
}
