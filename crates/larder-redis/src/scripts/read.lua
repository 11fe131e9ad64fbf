local key, receipt, bytes, ttl, keep = KEYS[1], unpack(ARGV)
local kind = redis.call('TYPE', key).ok
if kind == 'none' then
  if receipt ~= '' and not redis.pcall('SET', receipt, '', 'NX', 'EX', 60) then
    return redis.error_reply('REPEATED the Cluster client sent a write again')
  end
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
