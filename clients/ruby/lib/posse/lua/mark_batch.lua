-- Notes that a batch is cancelled or invalid, or how far some members have come. Gives 0 if the batch is gone.

begin_writing()
local batch = batch_named(args.bid)
if batch and args.mark then
  call('HSETNX', batch.key, args.mark, string.format('%d', clock()))
elseif batch then
  tally(batch, args.ids, args.progress)
  advance_batches()
end
return batch and 1 or 0
