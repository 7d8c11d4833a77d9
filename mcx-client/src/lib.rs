//! A 3GPP MCData client for IP connectivity.
