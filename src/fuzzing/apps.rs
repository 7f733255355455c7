//! Apps that call their imports with any arguments, or are damaged, among commands that remove them,
//! change their rights and reset the drive.

use std::sync::LazyLock;
use std::time::Duration;

use arbitrary::{Result, Unstructured};

use super::choices::{mostly, number, some_bytes, steps};
use super::drives::tiny;
use crate::base::time::Timing;
use crate::host::{Command, Host, Rights};
use crate::lab::apps;
use crate::media::profile::{Profile, SECTOR_BYTES};

/// No grant reaches it.
const GUARDED_BLOCK: u64 = 200;
const SPUS: u64 = 3;

static PROFILE: LazyLock<Profile> = LazyLock::new(|| {
    tiny(&format!(
        "apps.spus={SPUS} apps.fuel=30000 apps.memory=1MiB"
    ))
});
static BUNDLED: LazyLock<[Vec<u8>; 2]> =
    LazyLock::new(|| apps::BUNDLED.map(|it| apps::module(it.1)));

/// Its type, and its usual limit.
type Parameter = (&'static str, u64);

/// Each with the type of its result.
const IMPORTS: [(&str, &str, &[Parameter]); 12] = [
    ("read", "i32", &[("i64", 220), ("i32", 8), ("i32", 40_000)]),
    ("write", "i32", &[("i64", 220), ("i32", 8), ("i32", 40_000)]),
    ("may_write", "i32", &[("i64", 220), ("i32", 8)]),
    ("flush", "i32", &[]),
    ("receive", "i32", &[("i32", 65_536), ("i32", 40)]),
    ("send", "i32", &[("i32", 65_536), ("i32", 40)]),
    ("print", "i32", &[("i32", 65_536), ("i32", 300)]),
    (
        "call",
        "i64",
        &[
            ("i32", 3),
            ("i32", SPUS),
            ("i32", 3),
            ("i64", 9),
            ("i32", 65_536),
            ("i32", 64),
        ],
    ),
    ("length", "i32", &[]),
    ("block_bytes", "i32", &[]),
    ("spu", "i32", &[]),
    ("spus", "i32", &[]),
];

fn statement(input: &mut Unstructured) -> Result<String> {
    let oddities = [
        "(br_if 0 (local.get 0))",
        "(if (local.get 0) (then (return (i32.const 7))))",
        "(drop (memory.grow (i32.const 9)))",
        "(drop (call $handle (local.get 0) (local.get 1)))",
        "(memory.fill (i32.const 0) (i32.const 255) (i32.const 65536))",
    ];
    if input.ratio(1, 8)? {
        return Ok((*input.choose(&oddities)?).into());
    }
    let (name, _, parameters) = *input.choose(&[&IMPORTS[..8], &IMPORTS[..]].concat())?;
    let mut text = format!("(drop (call ${name}");
    for (kind, usual) in parameters {
        let sound = input.int_in_range(0..=*usual)?;
        let value = mostly(input, sound)?;
        text += &format!(
            " ({kind}.const {})",
            if *kind == "i32" {
                value as u32 as u64
            } else {
                value
            }
        );
    }
    Ok(text + "))")
}

fn module(input: &mut Unstructured) -> Result<Vec<u8>> {
    let mut text = String::from("(module");
    for (name, result, parameters) in IMPORTS {
        let parameters = Vec::from_iter(parameters.iter().map(|it| it.0)).join(" ");
        text += &format!(
            r#"(import "ssd" "{name}" (func ${name} (param {parameters}) (result {result})))"#
        );
    }
    text += r#"(memory (export "memory") 1) (func $handle (export "handle") (param i32 i64) (result i32) (loop"#;
    for _ in 0..input.int_in_range(1..=8)? {
        text += &statement(input)?;
    }
    let mut module = match input.ratio(1, 5)? {
        true => input.choose(&*BUNDLED)?.clone(),
        false => apps::module(&(text + ") (i32.const 0)))")),
    };
    while input.arbitrary::<u8>()? > 220 {
        let at = input.choose_index(module.len())?;
        module[at] = input.arbitrary()?;
    }
    Ok(module)
}

fn confine(host: &mut Host) {
    host.execute(&Command::grant(
        1,
        0,
        GUARDED_BLOCK as u32,
        Rights::ReadWrite,
    ))
    .unwrap()
    .success()
    .unwrap();
}

fn step(input: &mut Unstructured, host: &mut Host) -> Result<()> {
    let (app, rpc, spu) = (
        input.int_in_range(1..=3)?,
        input.int_in_range(0..=4)?,
        input.int_in_range(0..=SPUS)?,
    );
    let argument = apps::argument(number(input)? % (1 << 48), input.int_in_range(0..=2)?);
    let (module, data);
    let command = match input.int_in_range(0..=31)? {
        0..3 => {
            module = self::module(input)?;
            Command::install_app(&module)
        }
        3 => Command::remove_app(app),
        4 => {
            let rights =
                *input.choose(&[Rights::None, Rights::Read, Rights::Write, Rights::ReadWrite])?;
            Command::grant(1, argument % 100, input.int_in_range(0..=100)?, rights)
        }
        5 => {
            if input.arbitrary()? {
                host.cut_power().unwrap();
            }
            host.reset().unwrap();
            confine(host);
            return Ok(());
        }
        6..12 => {
            host.wait_until(host.now() + Duration::from_micros(1 << input.int_in_range(0..=10)?))
                .unwrap();
            return Ok(());
        }
        12..20 => Command::call_for_data(app, rpc, argument, input.int_in_range(0..=100)?)
            .on_spu(spu as u32),
        choice => {
            data = if choice < 24 {
                vec![1; SECTOR_BYTES]
            } else {
                some_bytes(input, 100)?.into()
            };
            Command::call(app, rpc, argument, &data).on_spu(spu as u32)
        }
    };
    let _ = host.submit(&command);
    Ok(())
}

pub fn run(input: &mut Unstructured) -> Result<()> {
    let timing = *input.choose(&[Timing::REAL, Timing::OFF])?;
    let (mut host, guarded) = (
        Host::in_memory_with_ftl(&PROFILE, 1, timing).unwrap(),
        [9; SECTOR_BYTES],
    );
    host.execute(&Command::write(GUARDED_BLOCK, &guarded))
        .unwrap();
    host.execute(&Command::io(0)).unwrap();
    confine(&mut host);
    for _ in 0..2 {
        host.execute(&Command::install_app(&module(input)?))
            .unwrap();
    }
    steps(input, |input| step(input, &mut host))?;
    while host.in_flight() > 0 {
        host.wait().expect("a call never ends");
    }
    host.reset().unwrap();
    assert!(
        host.read(GUARDED_BLOCK, 1).unwrap().data == guarded,
        "an app has passed its grants"
    );
    Ok(())
}
