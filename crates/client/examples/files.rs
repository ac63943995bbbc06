//! Streams a file into a new vault, audits it, and reads a part back with a proof.
//!
//! ```sh
//! surety admin tenant add example > invite.txt
//! cargo run --example files -- invite.txt example-home README.md
//! ```

use surety_client::{AuditOptions, GetOptions, Invite, Options, Vault};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, invite, home, file] = &Vec::from_iter(std::env::args_os())[..] else {
        return Err("usage: files INVITE HOME FILE".into());
    };
    let vault = Vault::setup(home, &Invite::read(invite)?, &Options::default()).await?;

    let put = vault.put_reader("example", tokio::fs::File::open(file).await?).await?;
    println!("stored {} bytes in commit {}", put.bytes, put.commit);

    let audit = vault.audit(&AuditOptions::default()).await?;
    println!("the audit says {:?}", audit.status);

    let (mut start, mut options) = (Vec::new(), GetOptions::default());
    options.length = Some(40);
    vault.get_writer("example", &mut start, &options).await?;
    println!("it starts with {:?}", String::from_utf8_lossy(&start));

    let (root, proof) = vault.prove("example", None, std::slice::from_ref(&(0..40))).await?;
    proof.verify(&root, 0, &start)?;
    println!("which is proved against the root {root}");

    vault.close().await;
    Ok(())
}
