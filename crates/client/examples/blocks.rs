//! The seven operations of *Dynamic Accountable Storage*, on a new vault.
//!
//! ```sh
//! surety admin tenant add example > invite.txt
//! cargo run --example blocks -- invite.txt example-home
//! ```

use surety_client::{Blocks, Invite, Options};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, invite, home] = &Vec::from_iter(std::env::args_os())[..] else {
        return Err("usage: blocks INVITE HOME".into());
    };
    let blocks = Blocks::setup(home, &Invite::read(invite)?, &Options::default()).await?;
    println!("Setup: blocks hold {} bytes", blocks.block_bytes());

    let ids = blocks.put(vec![7; 10 * blocks.block_bytes()]).await?;
    println!("Put: {} blocks", ids.len());

    let read = blocks.get(&ids[..2]).await?;
    println!("Get: {} blocks, starting with {}", read.len(), read[0][0]);

    blocks.delete(&ids[..3]).await?;
    println!("Delete: {} blocks are left", blocks.live().await?.len());

    let findings = blocks.client_audit(&ids[3..5].iter().copied().collect()).await?;
    println!("ClientAudit: {} checked, {} lost", findings.blocks_checked, findings.lost.len());

    let report = blocks.server_audit().await?;
    println!("ServerAudit: {} checked, {} lost", report.blocks_checked, report.lost_blocks);

    let findings = blocks.accountability_challenge().await?;
    println!("AccountabilityChallenge: {} checked, {} lost", findings.blocks_checked, findings.lost.len());
    Ok(())
}
