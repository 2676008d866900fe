//! Housekeeping that needs no runner. Each chore is a task with its own connection, and stops when the pool goes quiet.

mod adoption;
mod cron;
mod due;
mod predecessors;
mod record;
mod retry;
mod sharing;

use std::sync::Arc;

use posse_engine::boot::Setup;
use posse_protocol::plan::Plan;
use posse_store::Store;
use tokio::task::JoinSet;

use crate::redis::Inputs;

pub(crate) struct Chores {
    store: Store,
    tasks: JoinSet<()>,
}

impl Chores {
    pub fn new(store: Store) -> Self {
        Self { store, tasks: JoinSet::new() }
    }

    pub fn start(&mut self, plan: &Arc<Plan>, setup: &Setup, inputs: &Inputs) {
        let (Self { store, tasks }, app) = (self, &setup.app);
        if app.due_job_mover.is_none() {
            let interval = if plan.number == 0 { due::OFTEN } else { due::SELDOM };
            let inputs = app.has_client_middleware.then(|| inputs.clone());
            tasks.spawn(due::run(store.another(), plan.settings.clone(), inputs, interval));
        }
        if !plan.settings.schedule.is_empty() {
            let (plan, classes) = (plan.clone(), app.classes.clone());
            tasks.spawn(cron::Clock { store: store.another(), retry: Default::default(), plan, classes }.run());
        }
        if plan.number == 0 && plan.settings.app.is_some() {
            tasks.spawn(record::run(store.another(), setup.sidekiq_version(), app.classes.clone()));
        }
        let queues = setup.capsules.iter().flat_map(|capsule| &capsule.queues).map(|(queue, _)| queue.clone());
        let sharing = sharing::Sharing {
            store: store.another(),
            plan: plan.clone(),
            inputs: inputs.clone(),
            queues: queues.collect(),
            throttled: app.gems.throttled.clone().unwrap_or_default(),
        };
        tasks.spawn(sharing.run());
        if plan.number == 0 {
            tasks.spawn(adoption::run(store.another()));
            tasks.spawn(predecessors::run(store.another()));
        }
    }

    pub fn stop(&mut self) {
        self.tasks.abort_all();
    }
}
