//! Inference of an array's geometry. The tests that need mkfs or Linux are ignored by default.
#![cfg(feature = "array")]

#[cfg(feature = "cli")]
mod command;
mod file_systems;
mod hostile;
mod inventory;
mod kit;
#[cfg(feature = "cli")]
mod linux;
mod misleading;
mod refusals;
mod shapes;
