-- Removes the slots of jobs that are about to be recovered. Nothing else would, where no limit is in force.

begin_writing()
for _, slot in ipairs(args.slots) do
  try('HDEL', slot.key, args.held .. slot.field)
end
