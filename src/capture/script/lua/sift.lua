-- For a call whose arguments cannot be evaluated twice, or that needs a second look.
local call

__aofm_note = function(...)
  call = {...}
  -- If the stack is too full to sift the reply, fail now, before the write.
  type(call)
  $SIGN_ZEROS
  return ...
end

-- Policies are in policy.rs. Without one, the command's name was not in the source.
__aofm_sift = function(reply, policy)
  local is_table = type(reply) == 'table'
  if is_table and reply.err then return reply end
  if not policy then
    local name = string.upper(call[1])
    local size = #name
    policy = $POLICY
  end
  if policy == 0 or policy == 3 and is_table then return reply end
  __aofm_record(policy ~= 4 and reply, call)
  if policy == 2 then
    for i = 3, #call do
      local word = call[i]
      if word == '~' or type(word) == 'string' and #word == 5 and string.upper(word) == 'ACKED' then
        __aofm_record(redis.pcall('XLEN', call[2]), '0XLEN')
        break
      end
    end
  end
  return reply
end
