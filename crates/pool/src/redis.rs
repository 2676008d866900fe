//! The engine's two lines to Redis. Each has its own connection, so that a large fetch cannot make a beat late.

use std::time::{Duration, Instant};

use posse_config::Redis;
use posse_engine::Input;
use posse_protocol::Identity;
use posse_protocol::beat::Beat;
use posse_protocol::exchange::{News, Request, Response};
use posse_runner::session;
use posse_store::{Death, Error, Holder, Profile, Store};
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};

use crate::control::{Message, Sender};

/// How long a pool that is leaving waits to be taken off Redis's books.
const SIGN_OFF: Duration = Duration::from_secs(2);

/// Unbounded, but each source has few inputs under way at a time.
pub(crate) type Inputs = UnboundedSender<Input>;

pub(crate) struct RedisLines {
    store: Store,
    profile: Profile,
    requests: UnboundedSender<Request>,
    beats: UnboundedSender<(Box<Beat>, Profile)>,
    inputs: Inputs,
}

impl RedisLines {
    pub fn open(store: Store, profile: Profile, max_job_size: usize, inputs: Inputs) -> Self {
        let ((requests, requested), (beats, to_beat)) = (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        let holder = Holder::new(store.another(), profile.identity.clone(), profile.lease, max_job_size);
        tokio::spawn(answer(holder, requested, inputs.clone()));
        tokio::spawn(beat(store.another(), to_beat, inputs.clone()));
        Self { store, profile, requests, beats, inputs }
    }

    pub fn request(&self, request: Request) {
        _ = self.requests.send(request);
    }

    pub fn beat(&self, beat: Box<Beat>, resident_bytes: u64) {
        _ = self.beats.send((beat, Profile { rss_kib: resident_bytes / 1024, ..self.profile.clone() }));
    }

    /// Sets the `info` of the beats from now on.
    pub fn describe(&mut self, info: impl FnOnce(&Identity) -> String) {
        self.profile.info = info(&self.profile.identity);
    }

    /// A failure is only logged: the next beat finds the same pools again.
    pub fn recover(&self, lapsed: Vec<Identity>, has_stray_jobs: bool, supervisor: Sender) {
        let (mut store, inputs) = (self.store.another(), self.inputs.clone());
        tokio::spawn(async move {
            for identity in lapsed {
                session::end_abandoned(&identity).await;
                match store.recover(&identity, Death::Presumed).await {
                    Ok(count) => supervisor.send(&Message::Recovered(count)),
                    Err(error) => tracing::warn!("the jobs of {identity} are not recovered yet: {error}"),
                }
            }
            if has_stray_jobs {
                match store.restore_strays().await {
                    Ok(()) => tracing::warn!(
                        "put back the jobs that an interrupted `posse migrate` or `posse jobs` had set aside"
                    ),
                    Err(error) => tracing::warn!("jobs that were set aside are not back yet: {error}"),
                }
            }
            _ = inputs.send(Input::Recovered);
        });
    }

    /// Writes the last counts, and removes the pool from Redis. False if that could not be done in time.
    pub async fn sign_off(mut self, last: &Beat) -> bool {
        let sign_off = async {
            self.store.beat(&self.profile, last).await?;
            self.store.recover(&self.profile.identity, Death::Orderly).await
        };
        matches!(tokio::time::timeout(SIGN_OFF, sign_off).await, Ok(Ok(_) | Err(Error::Revoked)))
    }
}

/// Finds out whether a pool could work on this Redis. An old pool is about to be retired for it, so this is the last
/// moment at which a refusal costs nothing.
pub(crate) fn try_out(redis: Redis, warns: bool, inputs: Inputs) {
    let trial = async move {
        let mut store = Store::new(redis);
        let (server, unit) = (store.rehearse().await?, store.apps_time_unit().await?);
        if let Some(warning) = server.eviction_warning().filter(|_| warns) {
            tracing::warn!("{warning}");
        }
        Ok(unit)
    };
    tokio::spawn(async move { inputs.send(Input::Tried(trial.await)).is_ok() });
}

async fn answer(mut holder: Holder, mut requests: UnboundedReceiver<Request>, inputs: Inputs) {
    // A push wakes every idle pool, and one gets the job. One that was too late last time first asks whether anything is
    // left, which costs Redis far less than an exchange, and leaves the quickest pool the quickest.
    let (mut was_woken, mut was_late) = (false, false);
    loop {
        let request = tokio::select! {
            // A pool that always has a request ready must still hear of the queues that it is not asking.
            biased;
            news = holder.news() => {
                let news = if was_late { still_news(&mut holder, news).await } else { Some(news) };
                was_woken |= news.is_some();
                news.into_iter().for_each(|news| _ = inputs.send(Input::News(news)));
                continue;
            }
            request = requests.recv() => request,
        };
        let Some(request) = request else { return };
        let response = holder.answer(request).await;
        if let Ok(Response::Exchanged(exchanged)) = &response {
            let has_taken = exchanged.fetched.iter().any(|fetched| !fetched.taken.is_empty());
            was_late = !has_taken && (was_late || was_woken);
            was_woken = false;
        }
        _ = inputs.send(Input::Response(response));
    }
}

async fn still_news(holder: &mut Holder, news: News) -> Option<News> {
    let News::Changed(sources) = &news else { return Some(news) };
    match holder.are_empty_queues(sources).await {
        Ok(are_empty) => (!are_empty).then_some(news),
        Err(_) => Some(News::Closed),
    }
}

async fn beat(mut store: Store, mut beats: UnboundedReceiver<(Box<Beat>, Profile)>, inputs: Inputs) {
    let mut round_trip = Duration::ZERO;
    while let Some((beat, profile)) = beats.recv().await {
        let sent = Instant::now();
        let pulse = store.beat(&Profile { round_trip, ..profile }, &beat).await;
        round_trip = sent.elapsed();
        _ = inputs.send(Input::Pulse(pulse));
    }
}
