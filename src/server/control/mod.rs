//! Live control of a drive: requests and replies as lines of JSON, which docs/guides/control.md
//! describes. The daemon has the socket.

mod client;
mod latency;
mod words;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

pub use self::client::{Refused, ask};
pub use self::words::Words;
use crate::base::input;
use crate::base::time::Time;
use crate::base::units::Nsid;
use crate::drive::{Drive, NamespaceSummary};
use crate::media::Change;
use crate::media::faults::{Plan, PowerCut, Rule};
use crate::media::nand::{FtlStats, Nand};

/// Room for the largest plan, which is wordier in JSON.
pub const MAX_LINE_BYTES: usize = 2 << 20;

/// Variants without fields have braces, or serde would let unknown keys pass.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case", deny_unknown_fields)]
pub enum Request {
    Status {},
    Add {
        rules: Vec<Rule>,
        seed: Option<u64>,
    },
    List {},
    Remove {
        ids: Vec<u64>,
    },
    Clear {},
    PowerCut {
        #[serde(default)]
        paired_page: bool,
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        capacitor_fails: bool,
    },
    Timing {
        timing: String,
    },
    Set {
        settings: Vec<String>,
    },
    Counters {
        #[serde(skip_serializing_if = "Option::is_none")]
        namespace: Option<Nsid>,
    },
    Latency {
        #[serde(default)]
        action: latency::Action,
    },
}

/// Carries out the request in `line`, and returns the line that answers it.
pub fn answer(drive: &mut Drive, now: Time, line: &[u8]) -> String {
    match parse(line).and_then(|request| execute(drive, now, request)) {
        Ok(mut reply) => {
            reply["ok"] = true.into();
            format!("{reply}\n")
        }
        Err(error) => refusal(&format!("{error:#}")),
    }
}

/// The line that refuses a request.
pub fn refusal(message: &str) -> String {
    format!("{}\n", json!({"ok": false, "error": message}))
}

fn parse(line: &[u8]) -> Result<Request> {
    const FORM: &str = r#"a request is one line of JSON, such as {"command":"list"}"#;
    let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
    let value: Value = serde_json::from_slice(line).context(FORM)?;
    ensure!(value["command"].is_string(), FORM);
    Request::deserialize(value).map_err(|error| anyhow!(input::explain(&error.to_string())))
}

/// Returns a JSON object. A request that is refused changes nothing.
fn execute(drive: &mut Drive, now: Time, request: Request) -> Result<Value> {
    let change = match request {
        Request::Status {} => return Ok(status(drive.nand(), now)),
        Request::List {} => {
            return Ok(json!({"rules": Vec::from_iter(drive.media.faults.tallies())}));
        }
        Request::Counters { namespace } => return counters(drive.nand(), namespace),
        Request::Latency { action } => return latency::execute(&mut drive.media.nand, action),
        Request::Add { rules, seed } => {
            drive.media.faults.check_room_for(rules.len())?;
            for (number, rule) in (1..).zip(&rules) {
                (rule.check(drive.nand().geometry())).with_context(|| format!("rule {number}"))?;
            }
            let ids = drive.apply(now, Change::AddRules(Plan { seed, rules }))?;
            return Ok(json!({"ids": ids}));
        }
        Request::Set { settings } => {
            let remarks = drive.media.tune(now, &settings)?;
            return Ok(json!({"remarks": remarks}));
        }
        Request::Remove { ids } => {
            if let Some(id) = ids.iter().find(|&&id| !drive.media.faults.has(id)) {
                bail!("there is no rule {id}: `list` shows those in force");
            }
            Change::RemoveRules(ids)
        }
        Request::Clear {} => Change::ClearRules,
        Request::PowerCut {
            paired_page,
            capacitor_fails,
        } => Change::CutPower(PowerCut {
            capacitor_fails,
            damages_paired_page: paired_page,
        }),
        Request::Timing { timing } => Change::Timing(timing.parse().map_err(anyhow::Error::msg)?),
    };
    drive.apply(now, change).context("cannot write the image")?;
    Ok(json!({}))
}

fn status(nand: &Nand, now: Time) -> Value {
    json!({
        "powered": nand.is_powered(),
        "power_cuts": nand.power_cuts(),
        "timing": nand.timing().to_string(),
        "view": nand.view(),
        "namespaces": NamespaceSummary::of_all(nand),
        "uptime_ns": now.as_nanos(),
        "geometry": nand.geometry(),
        "profile": nand.profile(),
    })
}

/// The NAND's are always the whole drive's.
fn counters(nand: &Nand, namespace: Option<Nsid>) -> Result<Value> {
    let ftl = match namespace {
        Some(nsid) => NamespaceSummary::of(nand, &nand.namespace(nsid)?).ftl_stats,
        None => FtlStats::of(nand),
    };
    Ok(json!({"nand": nand.counters(), "ftl": ftl}))
}
