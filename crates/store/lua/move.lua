-- A batch of transfers. New jobs are refused by a full Redis; jobs that it already has may always move.

if arg() == 'existing' then
  begin_writing()
end
return transfers()
