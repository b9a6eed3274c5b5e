# Builtins of jq that jaq lacks, or has with another meaning.

def IN(candidates): . as $value | any(candidates; . == $value);
def IN(values; candidates): any(values; IN(candidates));

def INDEX(rows; key): [rows | {key: (key | tostring), value: .}] | from_entries;
def INDEX(key): INDEX(.[]; key);

def JOIN($table; rows; key; pair): rows | [., $table[key]] | pair;
def JOIN($table; rows; key): JOIN($table; rows; key; .);
def JOIN($table; key): [JOIN($table; .[]; key)];

def _join($separator): join($separator);
def join($separator): map(if . == null then "" end) | _join($separator);

def _swap($old; $new): split($old) | join($new);
def @csv: map(if isstring then "\"" + _swap("\""; "\"\"") + "\"" end) | join(",");
def @tsv: map(if isstring then _swap("\\"; "\\\\") | _swap("\t"; "\\t") | _swap("\r"; "\\r") | _swap("\n"; "\\n") end) | join("\t");

def leaf_paths: paths(scalars);

def _tonumber: tonumber;
def tonumber: . as $given | try _tonumber catch error("tonumber: \($given | tojson) is not a number");

def _fromjson: fromjson;
def fromjson: . as $given | try _fromjson catch error("fromjson: \($given | tojson) is not JSON text");
