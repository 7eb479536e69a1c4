//! mdadm.conf.
