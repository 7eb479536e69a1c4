//! Where md puts things: levels, layouts and their address arithmetic. No I/O.
//!
//! A striped array is cut into *chunks*. A *stripe* is one chunk from every member, all at
//! the same member offset; a [`Layout`] decides which of them hold data, P and Q. Offsets are
//! in bytes, and a member's are counted from the start of its data area.
//!
//! ```
//! use raidkit::layout::{Geometry, Layout, Level, Location, Role};
//!
//! let layout = Layout::parse(Level::Raid6, "left-symmetric")?;
//! let geometry = Geometry::new(Level::Raid6, layout, 5, 65536)?;
//!
//! let location = geometry.locate(200_000);
//! assert_eq!(location, Location { member: 0, offset: 68_928 });
//! assert_eq!(geometry.array_offset(location), Some(200_000));
//!
//! let stripe = geometry.stripe(1);
//! assert_eq!((stripe.p_member(), stripe.q_member()), (Some(3), Some(4)));
//! assert_eq!(stripe.role(2), Role::Data(2));
//! # Ok::<(), raidkit::layout::Error>(())
//! ```

mod error;
mod geometry;
mod level;
mod names;
mod number;
mod parse;
#[cfg(feature = "array")]
pub(crate) mod raid10;
mod stripe;
#[cfg(feature = "array")]
pub(crate) mod zones;

pub use error::Error;
pub use geometry::{Geometry, Location};
pub use level::Level;
pub use number::Layout;
pub use stripe::{Role, Stripe};
