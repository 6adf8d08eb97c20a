"""The pages' router."""

from api.web import router as router  # ALIAS api.web.pages.router -> api.web.router (then delete this file)
