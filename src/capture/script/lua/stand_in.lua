-- Fills the `redis` table that the body sees.
local tail_line, tail_name

-- A tail call leaves no trace of its line, so each one leaves a note.
__aofm_tail = function(line, ...)
  tail_line, tail_name = line, ...
  return ...
end

local function command(raises)
  return function(...)
    local line = ((...) == tail_name or (...) == stand_in) and tail_line
    tail_line = nil
    local reply = __aofm_sift(redis.pcall(__aofm_note(...)))
    if type(reply) == 'table' and reply.err then
      local _, at = pcall(error, '', 3)
      if at == '' and line then at = 'user_script:' .. line .. ': ' end
      -- Before 7.0 some errors begin with the caller's place, and only the text is raised.
      local text = $BEFORE_7 and string.match(reply.err, '^@user_script: %d+: (.*)')
      if text then
        line = string.match(at, '%d+')
        reply.err = (line and '@user_script: ' .. line or '=[C]: -1') .. ': ' .. text
      end
      if raises then
        raised_at = at
        error($BEFORE_7 and reply.err or reply, 0)
      end
    end
    return reply
  end
end

if $COPIES_TABLE then
  for name, value in pairs(redis) do stand_in[name] = value end
end
stand_in.call, stand_in.pcall = command(true), command(false)
setmetatable(stand_in, {
  __index = redis,
  __newindex = function()
    raised_at = select(2, pcall(error, '', 3))
    error('Attempt to modify a readonly table', 2)
  end,
})
