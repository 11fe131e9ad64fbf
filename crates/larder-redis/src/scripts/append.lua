local key, _, mark, kept, slack = KEYS[1], unpack(ARGV)
if redis.call('TYPE', key).ok ~= 'string' then return false end
redis.call('PERSIST', key) -- After one write, a full server allows the rest.
local excess = math.floor((redis.call('APPEND', key, mark) - 18) / 4) - kept
if excess >= tonumber(slack) then
  local item = redis.call('GET', key)
  local trimmed = struct.pack('>I8', struct.unpack('>I8', item, 11) + excess)
  redis.call('SET', key, item:sub(1, 10) .. trimmed .. item:sub(19 + 4 * excess))
end
return 1
