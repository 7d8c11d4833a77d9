//! An On-Board FRMCS gateway.
