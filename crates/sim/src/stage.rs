//! The stages of a simulated runner's life, in order.

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Stage {
    Loading,
    Loaded,
    Starting,
    Serving,
    ShuttingDown,
    ShutDown,
}
