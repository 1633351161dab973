-- Runs the body. The reply is the log followed by the packed ending, or else {log, value}.
-- All of this is on one line and never jumps back, so the hook that SCRIPT KILL sets stays quiet.
local ok, value = xpcall(__aofm_body, function(failure)
  -- Scripts have no debug library, but error() names the place of any level. Like the server's
  -- handler, look one level further when the error comes from C.
  local function place(level)
    return (select(2, pcall(error, '', level + 3)))
  end
  local here, at = place(0), place(1)
  if at == '' then at = place(2) end
  if at == here then at = $RAISED_AT or place(2) end
  local kind, text = type(failure), failure
  if kind == 'table' then
    text = failure.err
    if type(text) ~= 'string' and type(text) ~= 'number' then text = 'ERR unknown error' end
  end
  text = tostring(text)
  -- The original has no caller that a level of error() could name.
  if string.sub(text, 1, #here) == here then text = string.sub(text, #here + 1) end
  return {kind, text, string.match(at, '%d+') or ''}
end)

if not log then
  log = '\193'
elseif spilled then
  spilled[#spilled + 1] = log
  log = table.concat(spilled, '', 2)
end

local kind = type(value)
if not ok then
  if kind ~= 'table' then error(value, 0) end
  return log .. cmsgpack.pack(false, value)
end
-- A table costs the server far more to reply with than a string.
if kind == 'nil' or kind == 'number' and value > -1e15 and value < 1e15
  or kind == 'string' and #value < 256 then
  return log .. cmsgpack.pack(value)
end
if kind == 'table' and rawget(value, 'ok') == 'OK' and not rawget(value, 'err') then
  return log .. '\195'
end
return {log, value}
