//! Black-box tests of the gateway and the lab.
