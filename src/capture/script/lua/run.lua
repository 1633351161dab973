-- Runs the body. The reply is the packed log, or {packed log, value}.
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

-- A table costs the server far more to reply with than a string, so simple values end the log.
local kind, ending = type(value)
if not ok then
  if kind ~= 'table' then error(value, 0) end
  ending = value
elseif kind == 'number' and value > -1e15 and value < 1e15 or kind == 'string' and #value < 256 then
  ending = value
elseif kind == 'nil' then
  ending = false
elseif kind == 'table' and rawget(value, 'ok') == 'OK' and not rawget(value, 'err') then
  ending = true
end

local parts = log.parts
if parts then
  log.parts = nil
  if parts[1] > $MAX_BYTES then log, parts = {}, {0, '\193'} end
end
log[#log + 1] = ending
local text = cmsgpack.pack(log)
if parts then
  parts[#parts + 1] = text
  text = table.concat(parts, '', 2)
end
if ending == nil then return {text, value} end
return text
