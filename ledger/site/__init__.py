"""The site's description (products, tanks, instruments and policy) and its history."""
