//! Which namespace a subcommand that takes one disk works on.

use anyhow::{Result, bail, ensure};

use crate::base::units::Nsid;
use crate::media::image::Wipe;
use crate::media::nand::{Namespace, Nand, View, WrongView};

/// Who has written a drive without a table, unless it is the built-in FTL.
pub fn other_writer(nand: &Nand) -> Option<String> {
    match nand.check_view(View::Ftl).err()? {
        WrongView::WrittenByHost => Some("an open-channel host".into()),
        WrongView::Other { written_as, .. } => Some(format!("a host of the {written_as} view")),
        WrongView::WrittenByFtl | WrongView::NotInTable(_) => None,
    }
}

/// The one that is named, or else the only one, or else the only one with this `view`.
pub fn choose(nand: &Nand, named: Option<Nsid>, view: Option<View>) -> Result<Namespace> {
    if !nand.has_table() {
        nand.namespace(named.unwrap_or(Nsid::FIRST))?;
        return Ok(Namespace::whole(view.unwrap_or(View::Ftl), nand.profile()));
    }
    let mut all = nand.namespaces();
    all.retain(|it| it.wipe != Some(Wipe::Delete));
    let suiting = Vec::from_iter(
        all.iter()
            .filter(|it| view.is_none_or(|view| view == it.view)),
    );
    let chosen = match (named, &all[..], &suiting[..]) {
        (Some(nsid), ..) => nand.namespace(nsid)?,
        (None, &[only], _) | (None, _, &[&only]) => only,
        (None, [], _) => bail!("the drive has no namespace; a host must create one"),
        (None, _, []) => {
            let view = view.unwrap_or(View::Ftl);
            bail!("no namespace has the {view} view; `ocssd info` lists them")
        }
        (None, ..) => bail!(
            "the drive has {} namespaces; name one with --namespace",
            all.len()
        ),
    };
    let (nsid, actual) = (chosen.nsid, chosen.view);
    let view = view.unwrap_or(actual);
    ensure!(
        view == actual,
        "namespace {nsid} has the {actual} view, not {view}; `ocssd info` lists the others"
    );
    Ok(chosen)
}
