local key, receipt, len, head, bytes, ttl, stamp_at, channel, message = KEYS[1], unpack(ARGV)
local size = redis.call('TYPE', key).ok == 'string' and redis.call('STRLEN', key) or 0
if len ~= '0' and head ~= (size > 0 and redis.call('GETRANGE', key, 0, len - 1) or '') then
  return false
end
if receipt ~= '' and not redis.pcall('SET', receipt, '', 'NX', 'EX', 60) then
  return redis.error_reply('REPEATED the Cluster client sent a write again')
end
local set = {}
if bytes ~= '' then
  -- After one write, a full server allows the rest.
  if #bytes <= size then redis.call('PERSIST', key) end
  set = ttl == '0' and redis.pcall('SET', key, bytes) or redis.pcall('SET', key, bytes, 'PX', ttl)
end
if not set.ok then
  redis.call('DEL', key)
elseif stamp_at ~= '' then
  local now, age = redis.call('TIME'), struct.unpack('>I8', bytes, stamp_at + 1)
  redis.call('SETRANGE', key, stamp_at, struct.pack('>I8', now[1] * 1e6 + now[2] - age))
end
-- An error would not undo the change, so a broadcast that fails is told apart from it.
local sent = channel and redis.pcall('PUBLISH', channel, message)
local changed = set.err and set or 1
return type(sent) == 'table' and {changed, sent} or changed
