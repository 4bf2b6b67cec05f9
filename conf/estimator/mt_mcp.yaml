defaults: [mt_lasso, _self_]
penalty: mcp
study: {label: MT MCP, colour: "#44AA99", marker: ">"}
