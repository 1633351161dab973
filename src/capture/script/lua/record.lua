-- Each successful write is packed at once, as [reply, name, arguments...]. Packing copies the reply
-- before the script can change it, and gives the size for the bound.
-- `log` is nil while a call is being recorded, so that an error just then leaves it incomplete.
local log, call, spilled = ''

__aofm_note = function(...)
  call = {false, ...}
  return ...
end

__aofm_record = function(reply)
  local text = log
  if text then
    log = nil
    call[1] = reply or false
    -- Packing drops the sign of a zero, which servers before 7.2 write out.
    if $SIGNED_ZERO then
      for i = 3, #call do
        if call[i] == 0 and 1 / call[i] < 0 then call[i] = '-0' end
      end
    end
    text = text .. cmsgpack.pack(call)
    -- Appending to a string is the cheapest for a few calls, but quadratic.
    if #text < 160 then
      log = text
    else
      local parts = spilled or {0, nil, nil, nil, nil, nil, nil, nil}
      local size = parts[1] + #text
      if size <= $MAX_BYTES then
        parts[1], parts[#parts + 1] = size, text
        spilled, log = parts, ''
      end
    end
  end
  return reply
end
