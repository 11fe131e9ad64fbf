if redis.call('TYPE', KEYS[1]).ok ~= 'string' then return false end
redis.call('PERSIST', KEYS[1]) -- After one write, a full server allows the rest.
redis.call('APPEND', KEYS[1], ARGV[2])
return 1
