//! The Rust client and the gem, through one table of cases: `tests/batch_cases.json`.

use std::collections::BTreeMap;
use std::time::Duration;

use posse::{Batch, BatchError, BatchEvent, Client, NewBatch, NewJob};

use crate::support::*;

fn cases() -> Vec<Value> {
    serde_json::from_str(include_str!("../batch_cases.json")).unwrap()
}

fn prepare(world: &World, case: &Value) {
    if let Some(words) = case["before"].as_array() {
        world.redis.tell(&Vec::from_iter(words.iter().map(|word| word.as_str().unwrap())));
    }
}

/// Each batch's status with its stored numbers, parents first.
fn stored_batches(world: &World) -> Vec<Value> {
    let mut batches = posse_json(world, "batches list").as_array().unwrap().clone();
    batches.sort_by_key(|batch| batch["parent_bid"].is_string());
    let with_numbers = |batch: Value| {
        let key = format!("posse:2:batch:{}", batch["bid"].as_str().unwrap());
        let fields: BTreeMap<String, String> = world.redis.ask(&["HGETALL", &key]);
        let numbers = fields.into_iter().filter_map(|(name, text)| Some((name, json!(text.parse::<u64>().ok()?))));
        with(Value::from_iter(numbers), batch)
    };
    batches.into_iter().map(with_numbers).collect()
}

fn check(world: &World, case: &Value, error: Option<String>) {
    let name = &case["case"];
    match case["error"].as_str() {
        Some(words) => assert_mentions(&error.unwrap_or_else(|| panic!("{name} gives no error")), &[words]),
        None => assert_eq!(error, None, "{name}"),
    }
    for (key, size) in case["sizes"].as_object().unwrap() {
        until(&format!("{key} to have {size} in {name}"), || world.redis.size(key) == *size);
    }
    let (found, wanted) = (stored_batches(world), case["batches"].as_array().unwrap());
    assert_eq!(found.len(), wanted.len(), "{name}");
    for (found, wanted) in found.into_iter().zip(wanted) {
        assert_eq!(with(found.clone(), wanted.clone()), found, "{name}");
    }
}

fn new_batch(settings: &Value) -> NewBatch {
    let mut new = NewBatch::new().on(BatchEvent::Success, NewJob::new("Noop", [(); 0]).unwrap());
    for (name, value) in settings.as_object().into_iter().flatten() {
        new = match name.as_str() {
            "description" => new.description(value.as_str().unwrap()),
            "tags" => new.tags(value.as_array().unwrap().iter().map(|tag| tag.as_str().unwrap())),
            "callback_queue" => new.callback_queue(value.as_str().unwrap()),
            "linger" => new.linger(Duration::from_secs(value.as_u64().unwrap())),
            "lifetime" => new.lifetime(Duration::from_secs(value.as_u64().unwrap())),
            _ => panic!("no batch has the setting {name}"),
        };
    }
    new
}

async fn fill(mut batch: Batch, steps: &Value) -> Result<(), BatchError> {
    let job = |class| NewJob::new(class, [(); 0]).unwrap().queue("rows");
    for step in steps.as_array().unwrap() {
        let jobs = match step.as_str() {
            Some("job") => vec![job("Row")],
            Some("scheduled") => vec![job("Row").after(Duration::from_secs(600))],
            Some("unique") => vec![job("Unique")],
            Some(_) => return Ok(()),
            None if step.is_array() => {
                Box::pin(fill(batch.child(NewBatch::new()).await?, step)).await?;
                Vec::new()
            }
            None => vec![job("Row"); step.as_u64().unwrap() as usize],
        };
        for job in jobs {
            batch.add(job).await?;
        }
    }
    batch.close().await.map(drop)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn the_rust_client_passes_every_case() {
    for case in cases() {
        let world = World::new();
        world.write("posse.rb", "posse['workers'] = { 'Unique' => { 'deduplicate' => 'until_executed' } }");
        let client = Client::builder().redis_url(world.redis.url()).config(world.path("posse.rb")).build().unwrap();
        prepare(&world, &case);
        let result = fill(client.new_batch(new_batch(&case["settings"])).unwrap(), &case["steps"]).await;
        check(&world, &case, result.err().map(|error| error.to_string()));
    }
}

#[test]
fn the_gem_passes_every_case() {
    for (ruby, _) in sidekiqs() {
        for case in cases() {
            let world = World::on(&ruby);
            prepare(&world, &case);
            let settings = case["settings"].as_object().cloned().unwrap_or_default();
            let error = world.ruby(&format!(
                "require '{}'; BatchCase.run(*JSON.parse('{}'))",
                source("tests/apps/batch_case.rb"),
                json!([settings, case["steps"]])
            ));
            check(&world, &case, error.as_str().map(String::from));
        }
    }
}
