//! Housekeeping that needs no runner. Each chore is a task with its own connection, and stops when the pool goes quiet.

mod adoption;
mod cron;
mod due;

use std::sync::Arc;

use posse_store::Store;
use tokio::task::JoinSet;

use crate::{outage::Outage, plan::Plan, redis::Inputs, setup::Setup};

pub(crate) struct Chores {
    store: Store,
    outage: Outage,
    tasks: JoinSet<()>,
}

impl Chores {
    pub fn new(store: Store, outage: Outage) -> Self {
        Self { store, outage, tasks: JoinSet::new() }
    }

    /// With `inputs`, the engine is told of due jobs; otherwise they are simply moved.
    pub fn start(&mut self, plan: &Arc<Plan>, setup: &Setup, inputs: Option<Inputs>) {
        let Self { store, outage, tasks } = self;
        let interval = if plan.number == 0 { due::OFTEN } else { due::SELDOM };
        tasks.spawn(due::run(store.another(), outage.another(), inputs, interval));
        if !plan.settings.schedule.is_empty() {
            let (plan, classes) = (plan.clone(), setup.scheduled_classes.clone());
            tasks.spawn(cron::Clock { store: store.another(), outage: outage.another(), plan, classes }.run());
        }
        if plan.number == 0 {
            tasks.spawn(adoption::run(store.another()));
        }
    }

    pub fn stop(&mut self) {
        self.tasks.abort_all();
    }
}
