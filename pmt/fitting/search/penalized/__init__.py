"""The path of a penalty's strengths, and the choice of one."""
