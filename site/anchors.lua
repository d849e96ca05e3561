-- The notebooks' links name a heading as Jupyter does, by its text. Pandoc has its own rule, so ask it.
function Link(link)
  local page, heading = link.target:match("^([^:#]*)#(.+)$")
  if heading then
    link.target = page .. "#" .. pandoc.read("# " .. heading, "markdown-smart").blocks[1].identifier
  end
  return link
end
