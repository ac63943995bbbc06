//! This node's place in its cluster: what it knows of the layout and the tenants, how it reaches the other
//! nodes, and how it tells them that it is alive.

mod authority;
mod control_store;
mod heartbeat;
mod peers;
mod planner;
mod siblings;
mod view;

pub(crate) use self::authority::SharedAuthority;
pub(crate) use self::control_store::{Backend, ControlStore};
pub(crate) use self::heartbeat::Heartbeat;
pub(crate) use self::peers::Peers;
pub(crate) use self::planner::Planner;
pub(crate) use self::siblings::{Sibling, Siblings};
pub(crate) use self::view::ClusterView;
