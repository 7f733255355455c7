//! The options of every subcommand that makes a drive from a profile.

use crate::media::profile::{Profile, Spec};

#[derive(clap::Args)]
pub struct ProfileChanges {
    /// The Open-Channel specification, instead of the profile's
    #[arg(long, value_name = "1.2|2.0")]
    spec: Option<Spec>,
    /// Change one key of the profile; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

impl ProfileChanges {
    pub fn apply_to(mut self, profile: &str) -> anyhow::Result<Profile> {
        (self.set).extend(self.spec.map(|spec| format!("spec={spec}")));
        let (profile, remarks) = Profile::load_with_remarks(profile, &self.set)?;
        remarks.iter().for_each(|remark| log::warn!("{remark}"));
        Ok(profile)
    }
}
