//! The metrics that are counted as things happen. Their labels come from fixed sets.

use std::sync::LazyLock;
use std::time::Duration;

use metrics::{counter, describe_counter, describe_histogram, histogram};
use metrics_exporter_prometheus::{Matcher, PrometheusBuilder, PrometheusHandle};
use surety_protocol::{Answer, Challenge, Code, Reply};

const SECONDS: [f64; 11] = [0.001, 0.005, 0.02, 0.1, 0.25, 1.0, 4.0, 15.0, 60.0, 600.0, 3600.0];
/// 1 MiB to 1 TiB.
const BYTES: [f64; 6] = [1048576.0, 16777216.0, 268435456.0, 4294967296.0, 68719476736.0, 1099511627776.0];

/// A process has one recorder. There is none if the program around the node installed its own.
static RECORDER: LazyLock<Option<PrometheusHandle>> = LazyLock::new(|| {
    let builder = PrometheusBuilder::new().set_buckets(&SECONDS).ok()?;
    let handle = builder
        .set_buckets_for_metric(Matcher::Suffix("_bytes".into()), &BYTES)
        .ok()?
        .install_recorder()
        .ok();
    describe_counter!("surety_requests_total", "Requests, by kind and outcome");
    describe_histogram!(
        "surety_request_duration_seconds",
        "The time from a request's first byte to its reply"
    );
    describe_counter!(
        "surety_challenges_total",
        "Challenges that this node coordinated, by proof and outcome"
    );
    describe_histogram!("surety_challenge_duration_seconds", "The time to answer a challenge");
    describe_histogram!("surety_challenge_size_bytes", "The size of the blocks that an answer proved");
    describe_counter!("surety_blocks_scrubbed_total", "Blocks that scrubs have read and checked");
    describe_counter!(
        "surety_files_mended_total",
        "Files other than blocks and sketches that were written anew"
    );
    describe_counter!("surety_bad_tag_samples_total", "Samples in which a scrub found wrong public tags");
    describe_counter!("surety_bucket_requests_total", "Requests to the bucket, each try counted");
    describe_counter!("surety_bucket_bytes_total", "Bytes sent to the bucket, and received from it");
    describe_counter!("surety_plans_total", "How often this node has planned moves of shards");
    describe_histogram!("surety_parity_upkeep_seconds", "Steps of reshaping and rebuilding IBLT trees");
    // A counter that begins above zero shows no increase.
    counter!("surety_blocks_scrubbed_total").increment(0);
    counter!("surety_plans_total").increment(0);
    counter!("surety_files_mended_total").increment(0);
    counter!("surety_bad_tag_samples_total").increment(0);
    for outcome in ["intact", "mended", "lost", "failed"] {
        for proof in ["private", "public"] {
            counter!("surety_challenges_total", "proof" => proof, "outcome" => outcome).increment(0);
        }
    }
    handle
});

/// Installs the recorder, so that nothing counted from now on is lost.
pub(crate) fn install() {
    LazyLock::force(&RECORDER);
}

/// Histograms keep their samples until they are gone through, also if nobody scrapes.
pub(crate) async fn keep_up() {
    while let Some(recorder) = &*RECORDER {
        tokio::time::sleep(Duration::from_secs(5)).await;
        recorder.run_upkeep();
    }
}

pub(crate) fn render() -> String {
    RECORDER.as_ref().map(PrometheusHandle::render).unwrap_or_default()
}

pub(crate) fn count_request(kind: &'static str, reply: &Reply, took: Duration) {
    let outcome = match reply {
        Reply::Refused(refusal) => match refusal.code {
            Code::Denied => "denied",
            Code::Invalid => "invalid",
            Code::Conflict | Code::BatchGone => "conflict",
            Code::Quota => "quota",
            Code::Full => "full",
            Code::Unavailable => "unavailable",
            _ => "failed",
        },
        _ => "done",
    };
    counter!("surety_requests_total", "request" => kind, "outcome" => outcome).increment(1);
    histogram!("surety_request_duration_seconds", "request" => kind).record(took);
}

pub(crate) fn count_challenge(challenge: &Challenge, answer: Option<&Answer>, took: Duration) {
    let proof = if challenge.public_tag_bytes.is_some() { "public" } else { "private" };
    let outcome = match answer {
        None => "failed",
        Some(answer) if !answer.lost.is_empty() => "lost",
        Some(answer) if !answer.mended.is_empty() => "mended",
        Some(_) => "intact",
    };
    counter!("surety_challenges_total", "proof" => proof, "outcome" => outcome).increment(1);
    if let Some(answer) = answer {
        histogram!("surety_challenge_duration_seconds", "proof" => proof).record(took);
        histogram!("surety_challenge_size_bytes", "proof" => proof).record(answer.bytes as f64);
    }
}
