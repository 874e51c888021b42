use super::*;

fn parse(text: &str) -> Result<Config> {
    Config::parse(Path::new("etc/p2e2.toml"), text, &|name| {
        (name == "SET").then(|| "hunter2".into())
    })
}

#[test]
fn mistakes_name_their_line_and_cure() {
    for (text, expected) in [
        (
            "[erasure]\n\nsolvr = 'ilp'",
            "etc/p2e2.toml:3: unknown key `solvr`; did you mean `solver`?",
        ),
        ("\n[tabels.a]", ":2: unknown key `tabels`; did you mean `tables`?"),
        ("[erasure]\ngrace = 5", ":2: `grace` must be a length of time"),
        ("[erasure]\nsolver = 'best'", "must be one of \"auto\", \"ilp\""),
        ("[tables.a.columns.b]\ncost = -1", ":2: `cost` must be a whole number"),
        ("[tables.a.columns.b]\nerase = 'blank'", "{ replace = "),
        ("[tables.'a b']", "write '\"a b\"'"),
        ("[http]\ntoken = '${UNSET}'", ":2: `token` reads the environment variable UNSET"),
        ("[http]\nlisten = '0.0.0.0:1'", "allow_plaintext"),
        ("\n[[rules]]\nname = 'r'\nhead = 'a.b'\nfrom = 'a'", ":2: this rule needs `tail`"),
        ("[database]\nurl = \"postgres://u:hunter2@h", ":2: this is not valid TOML"),
    ] {
        let error = parse(text).err().expect(text);
        assert!(error.message.contains(expected), "{error}");
        assert!(error.kind == Kind::Config && !error.message.contains("hunter2"), "{error}");
    }
}

#[test]
fn strings_read_the_environment_and_paths_start_at_the_file() {
    let config = parse("[HTTP]\nToken = 'a${SET}$${SET}'\n[state]\ndir = 'here'").unwrap();
    assert_eq!(config.http.token.as_deref(), Some("ahunter2${SET}"));
    assert_eq!(config.state.dir, Path::new("etc/here"));
}

#[test]
fn names_follow_sql() {
    let config = parse("[tables.'Sales.\"Order.Lines\"'.columns.Note]").unwrap();
    assert_eq!(config.tables[0].name.parts, ["sales", "Order.Lines"]);
    assert_eq!(config.tables[0].columns[0].name.parts, ["note"]);
}
