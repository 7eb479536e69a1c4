//! Xor and RAID6 P/Q kernels.
