-- The log is one flat array, since allocations are most of what recording costs. A call adds its
-- reply and then either {name, arguments...}, or a head (count and name) and its arguments.
local log = {$ROOM}

__aofm_record = function(reply, head $PARAMETERS)
  local values = log
  local n = #values
  -- Stored before anything is called, so that a stack overflow cannot hide the write.
  values[n + 1], values[n + 2] = reply or false, head
  $STORE_PARAMETERS
  local must_pack = n > 100
  if reply ~= 0 and reply ~= 1 and type(reply) == 'table' then
    -- Any other table is packed now, before the script can change it.
    if reply.ok == 'OK' then values[n + 1] = true else must_pack = true end
  end
  if must_pack then
    local parts = values.parts or {0}
    values.parts = nil
    log = {$ROOM parts = parts}
    -- parts[1] is the size. It is infinite while packing, in case that fails.
    local size = parts[1]
    if size <= $MAX_BYTES then
      parts[1] = 1 / 0
      local text = cmsgpack.pack(values)
      parts[1], parts[#parts + 1] = size + #text, text
    end
  end
  return reply
end
