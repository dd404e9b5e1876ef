use std::{
    fs::{self, Permissions},
    os::unix::{
        fs::{PermissionsExt, chown},
        process::CommandExt,
    },
    process::Command,
};

use rustix::process::{Signal, getuid};
use tidegate_tests::{Certificates, Process, Yard, free_address};

use crate::{expect, output, yard_with};

const NOBODY: u32 = 65534;

pub(crate) struct Postgres {
    pub(crate) url: String,
    process: Process,
    yard: Yard,
}

impl Postgres {
    /// It has an empty table of `jobs`.
    pub(crate) async fn start() -> Self {
        let (yard, port) = (yard_with(&Certificates::default()), free_address().port());
        let (key, password) = (yard.path().join("server.key"), yard.write("password", "hunter2"));
        fs::set_permissions(&key, Permissions::from_mode(0o600)).unwrap();
        // It refuses to run as root.
        let user = getuid().is_root().then_some(NOBODY);
        for path in [yard.path(), &key, &password] {
            chown(path, user, None).unwrap();
        }
        let command = |line: String| {
            let mut command = Command::new(line.split(' ').next().unwrap());
            command.args(line.split(' ').skip(1)).current_dir(yard.path());
            user.inspect(|user| _ = command.uid(*user));
            command
        };
        output(&mut command(
            "initdb -D data -U scaler -A scram-sha-256 --pwfile password --no-sync".into(),
        ))
        .await;
        let tls = "-c ssl=on -c ssl_cert_file=../server.pem -c ssl_key_file=../server.key";
        let process = Process::spawn(&mut command(format!(
            "postgres -D data -h 127.0.0.1 -p {port} -k . -F {tls}"
        )));
        process.says("ready to accept connections").await;
        let server = Self {
            url: format!("postgres://scaler:hunter2@localhost:{port}/postgres"),
            process,
            yard,
        };
        server.run("CREATE TABLE jobs (size integer, due timestamptz)").await;
        server
    }

    pub(crate) async fn run(&self, sql: &str) -> String {
        output(Command::new("psql").args(["-XAtc", sql, &self.url])).await.trim().to_owned()
    }
}

/// A kill would leave its shared memory behind.
impl Drop for Postgres {
    fn drop(&mut self) {
        self.process.signal(Signal::QUIT);
        while self.process.is_running() {
            std::thread::yield_now();
        }
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL; see tests/servers/run"]
async fn a_query_gives_one_number_and_cannot_write() {
    let server = Postgres::start().await;
    server
        .run("INSERT INTO jobs VALUES (3000, now() - '1 min'::interval), (500, now() + '1 h')")
        .await;
    let query = |sql: &str| format!("postgres: {{url: '{}', query: \"{sql}\"}}", server.url);
    let is_secure = query("SELECT ssl::int FROM pg_stat_ssl WHERE pid = pg_backend_pid()");
    let cases = [
        (query("SELECT sum(size) FROM jobs;"), "is 3500"),
        (query("SELECT avg(size) / 4 FROM jobs"), "is 437.5"),
        (
            query("SELECT size, extract(epoch FROM due - now()) FROM jobs") + ", kind: scheduled",
            "is 3000",
        ),
        (query("SELECT sum(size) FROM jobs WHERE false") + ", kind: scheduled", "is 0"),
        (query("SELECT sum(size) FROM jobs WHERE false"), "it gives no number"),
        (query("SELECT generate_series(1, 1e12)"), "more than 100000 rows"),
        (query("SELECT 'many'"), "expected a number"),
        (query("DELETE FROM jobs RETURNING size"), "read-only transaction"),
        (query("COMMIT; DELETE FROM jobs"), "multiple commands"),
        (query("SELECT 1").replace("hunter2", "hunter22"), "password authentication failed"),
        (is_secure.replace("query:", "ca-file: ca.pem, query:"), "is 1"),
        (is_secure.replace("/postgres'", "/postgres?sslmode=require'"), "invalid peer certificate"),
    ];
    expect(&server.yard, &cases).await;
    assert_eq!(server.run("SELECT count(*) FROM jobs").await, "2");
}
