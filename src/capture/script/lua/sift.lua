-- For a call that may have failed, or whose policy (see policy.rs) is not simply to record it.
-- Without a policy, the command's name was not in the source.
__aofm_sift = function(reply, policy)
  local text = log
  log = nil
  local is_table = type(reply) == 'table'
  if is_table and reply.err then
    policy = 0
  elseif not policy then
    local name = string.upper(call[2])
    local size = #name
    policy = $POLICY
  end
  log = text
  if policy == 4 then
    __aofm_record(false)
  elseif policy ~= 0 and not (policy == 3 and is_table) then
    __aofm_record(reply)
  end
  if policy == 2 then
    for i = 4, #call do
      if call[i] == '~' then
        __aofm_record(redis.pcall(__aofm_note('XLEN', call[3])))
        break
      end
    end
  end
  return reply
end
