local key, bytes, ttl, keep = KEYS[1], ARGV[1], ARGV[2], ARGV[3]
local kind = redis.call('TYPE', key).ok
if kind == 'none' then
  if ttl == '0' then
    redis.call('SET', key, bytes)
  elseif bytes then
    redis.call('SET', key, bytes, 'PX', ttl)
  end
  return false
end
if keep and redis.call('PTTL', key) < tonumber(ttl) then
  redis.call('PEXPIRE', key, ttl)
end
return {kind == 'string' and redis.call('GET', key) or '', redis.call('TIME')}
