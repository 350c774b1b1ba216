//! The socket, through stock JSON-RPC clients for Python and Node.js.

use crate::PLANT;
use crate::common::{Job, Rig};

const PYTHON: &str = r#"
import json, socket, sys
import jsonrpcclient as rpc
link = socket.socket(socket.AF_UNIX)
link.connect(sys.argv[1])
file = link.makefile("rw")
def ask(message):
    print(json.dumps(message), file=file, flush=True)
    return rpc.parse(json.loads(file.readline()))
print(ask(rpc.request("set", {"values": {"rack:A0": 0}})).result["values"])
print(ask(rpc.request_uuid("get", {"names": ["x"]})).data["kind"])
batch = [rpc.notification("set", {"values": {"rack:A0": 1}}), rpc.request("get", {"names": ["rack:A0"]}), rpc.request("subtract", (42, 23))]
ok, error = ask(batch)
print(ok.result, error.code)
"#;

const NODE: &str = r#"
const { JSONRPCClient } = require('json-rpc-2.0');
const link = require('net').connect(process.argv[1]);
const client = new JSONRPCClient((request) => { link.write(JSON.stringify(request) + '\n'); });
require('readline').createInterface({ input: link }).on('line', (line) => client.receive(JSON.parse(line)));
const batch = [101, 102].map((id) => ({ jsonrpc: '2.0', id, method: 'info' }));
client.requestAdvanced(batch).then((answers) => {
    console.log(answers.map((answer) => `${answer.id} ${answer.result.mock}`).join());
    link.destroy();
});
"#;

#[test]
fn jsonrpcclient_gets_results_errors_and_a_batch() {
    let rig = Rig::served(PLANT);
    let mut python = rig.program(crate::python());
    let said = Job::start(python.args(["-c", PYTHON]).arg(rig.socket()))
        .finish()
        .ok();
    assert_eq!(
        said,
        "{'rack:A0': 0}\nname\n{'values': {'rack:A0': 1}} -32601"
    );
}

#[test]
fn a_batch_from_node_is_answered() {
    let rig = Rig::served(PLANT);
    let mut node = rig.program("node");
    node.env("NODE_PATH", std::env::var("NODE_PATH").unwrap());
    let said = Job::start(node.args(["-e", NODE]).arg(rig.socket()))
        .finish()
        .ok();
    assert_eq!(said, "101 true,102 true");
}
