# The one error format that the shop's app reads.
def shop_error: {error: {status, message: .detail, fields: (.errors // []), login: (.login // false)}};

def is_mine(thing): thing.customer == $request.jwt.sub;

# Amounts are in cents. Each line has its product joined in.
def subtotal: map(.product.price * .quantity) | add // 0;
def shipping: if . == 0 or . >= 5000 then 0 else 495 end;
def totals: subtotal | {subtotal: ., shipping: shipping, total: (. + shipping)};

def rating: {count: length, stars: (if length == 0 then null else map(.stars) | add / length end)};
