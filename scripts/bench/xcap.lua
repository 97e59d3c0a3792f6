-- wrk's requests. The arguments are mcxd|kamailio, get|element|put, and the access token of the documents' owner.
-- They go round 100 documents. A PUT has the other of two revisions than the one before it.

-- Kamailio has a fixed list of application usages, and validates nothing.
local usages = {
  mcxd = { 'org.openmobilealliance.groups', 'application/vnd.oma.poc.groups+xml' },
  kamailio = { 'resource-lists', 'application/resource-lists+xml' },
}
local member = '/~~/group/list-service/list/entry%5B@uri=%22sip:u25@mcx.example%22%5D'
local prepared, turn = {}, 0

function init(args)
  local usage, kind = usages[args[1]], args[2]
  local template = assert(io.open('document.xml')):read('*a')
  for revision = 1, 2 do
    for number = 0, 99 do
      local path = ('/xcap-root/%s/users/sip:u0@mcx.example/document-%d.xml'):format(usage[1], number)
      local method, headers, body = 'GET', { Authorization = 'Bearer ' .. args[3] }, nil
      if kind == 'put' then
        method, headers['Content-Type'] = 'PUT', usage[2]
        body = template:gsub('NUMBER', number):gsub('REVISION', 'Revision ' .. revision)
      elseif kind == 'element' then
        path = path .. member
      end
      table.insert(prepared, wrk.format(method, path, headers, body))
    end
  end
end

function request()
  turn = turn % #prepared + 1
  return prepared[turn]
end
