//! The children and the slots together, with what they run on.

use std::sync::Arc;

use posse_config::{Redis, Settings};
use posse_protocol::plan::Plan;
use posse_protocol::pool::Notice;

use crate::child::{Child, Fault, State};
use crate::children::Children;
use crate::context::Context;
use crate::effect::{Effect, Note};
use crate::ids::ChildId;
use crate::input::Ending;
use crate::slots::Slots;

pub(crate) struct Cluster {
    /// Those of the start, or of the last reload that succeeded.
    pub settings: Arc<Settings>,
    pub children: Children,
    pub slots: Slots,
    /// The Redis in use. It is unknown until a pool has loaded the app, which may choose it.
    pub redis: Option<Redis>,
    /// The memory that the cgroup has left.
    pub headroom: Option<u64>,
    /// Whether the log's last word on Redis is that it is away.
    is_redis_away: bool,
}

impl Cluster {
    pub fn new(cx: &mut Context<'_>, settings: Arc<Settings>, plans: Vec<Plan>) -> Self {
        let (children, slots) = (Children::default(), Slots::new(plans));
        let mut cluster = Self { settings, children, slots, redis: None, headroom: None, is_redis_away: false };
        cluster.use_named_redis_under_stock(cx);
        cluster
    }

    /// Takes on the settings of a reload that has succeeded.
    pub fn keep(&mut self, cx: &mut Context<'_>, settings: Arc<Settings>) {
        cx.emit(Effect::Keep(settings.clone()));
        self.settings = settings;
        self.use_named_redis_under_stock(cx);
    }

    /// Stock Sidekiq never says which Redis the app has chosen, so the Redis is known only if the operator named it.
    fn use_named_redis_under_stock(&mut self, cx: &mut Context<'_>) {
        if self.settings.stock_sidekiq && self.settings.redis_is_firm {
            self.use_redis(cx, self.settings.redis.clone());
        }
    }

    fn use_redis(&mut self, cx: &mut Context<'_>, redis: Redis) {
        self.redis = Some(redis.clone());
        cx.emit(Effect::UseRedis(redis));
    }

    /// The Redis that a pool cannot reach, and why.
    pub fn outage(&self) -> Option<String> {
        let mut pools = self.children.iter().filter(|child| self.depends_on_redis_of(child));
        pools.find_map(Child::outage).map(|(redis, cause)| format!("{redis}: {cause}"))
    }

    /// A pool that a reload is only trying does not count, and nor does a retired one, whose Redis may be a former one.
    fn depends_on_redis_of(&self, child: &Child) -> bool {
        let is_retired = matches!(child.state(), State::Retiring { .. } | State::ShutDown);
        !is_retired && (child.was_started() || self.slots.has(child.id))
    }

    /// Whether every pool has been through its start-up. A pool that was quieted meanwhile has.
    pub fn has_started(&self) -> bool {
        self.slots.pools().all(|slot| slot.child(&self.children).is_some_and(|child| !child.is_booting()))
    }

    pub fn hear(&mut self, cx: &mut Context<'_>, id: ChildId, notice: Notice) {
        let Some(child) = self.children.get(id) else { return };
        let mut is_about_redis = false;
        match (&notice, &child.app.registration) {
            (Notice::Ready { .. }, Some(registration)) => {
                self.use_redis(cx, registration.redis.clone());
                // The pools that saw Redis go may have ended since.
                is_about_redis = true;
            }
            (Notice::Outage(_), _) => is_about_redis = self.depends_on_redis_of(child),
            (Notice::RunnerCrashed(how), _) => {
                self.slots.crashed(cx.now, child.post, &format!("its runner ended with {how}"));
            }
            _ => {}
        }
        self.children.hear(cx, id, notice);
        if is_about_redis {
            self.report_outage(cx);
        }
    }

    pub fn exited(&mut self, cx: &mut Context<'_>, id: ChildId, ending: Ending) {
        let Some(child) = self.children.get(id).filter(|child| !child.has_exited()) else { return };
        // A reload's pool that does not start is that reload's failure.
        if let Some(how) = ending.crash().filter(|_| child.worked(cx.now).is_some() || self.slots.has(id)) {
            let cause = match &child.fault {
                Some(Fault::Failure(cause)) => cause.clone(),
                _ => format!("it ended with {how}"),
            };
            self.slots.crashed(cx.now, child.post, &cause);
        }
        self.children.with(id, |child| child.exited(cx, ending));
    }

    /// One line when Redis goes and one when it is back, however many pools notice.
    fn report_outage(&mut self, cx: &mut Context<'_>) {
        let outage = self.outage();
        if std::mem::replace(&mut self.is_redis_away, outage.is_some()) != outage.is_some() {
            cx.note(outage.map_or(Note::RedisIsBack, Note::RedisIsAway));
        }
    }
}
