# These come before jaq's own definitions, so that those use them too.

# jaq gathers a key's outputs in a list of its own, which no budget sees. An array is seen.
def _sort_by(key): sort_by(key);
def sort_by(key): _sort_by([key]);
def _group_by(key): group_by(key);
def group_by(key): _group_by([key]);
def _min_by(key): min_by_or_empty(key);
def min_by_or_empty(key): _min_by([key]);
def _max_by(key): max_by_or_empty(key);
def max_by_or_empty(key): _max_by([key]);

# These take a step for each order of the Bessel function.
def _jn($order; $x): jn($order; $x);
def jn($order; $x): _spend($order) | _jn($order; $x);
def _yn($order; $x): yn($order; $x);
def yn($order; $x): _spend($order) | _yn($order; $x);

# A few bytes of a format can ask for a wide field.
def _strftime($format): strftime($format);
def strftime($format): _allow_string($format | length * 64) | _strftime($format);
def _strflocaltime($format): strflocaltime($format);
def strflocaltime($format): _allow_string($format | length * 64) | _strflocaltime($format);
