//! `frmcs-lab`: the command line.

fn main() {}
