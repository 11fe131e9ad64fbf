local key, _, last = KEYS[1], unpack(ARGV)
local kind = redis.call('TYPE', key).ok
if kind ~= 'string' then return kind ~= 'none' and {'', redis.call('TIME'), 0} end
return {redis.call('GETRANGE', key, 0, last), redis.call('TIME'), redis.call('STRLEN', key)}
